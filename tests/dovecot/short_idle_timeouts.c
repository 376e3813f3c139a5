/* Preloaded into a worker, this shortens its timers of five minutes or more to three seconds. */

#define _GNU_SOURCE
#include <dlfcn.h>

void *timeout_add(unsigned int ms, const char *file, unsigned int line, void *run, void *context)
{
	__typeof__(timeout_add) *real = dlsym(RTLD_NEXT, "timeout_add");

	return real(ms >= 5 * 60 * 1000 ? 3000 : ms, file, line, run, context);
}
