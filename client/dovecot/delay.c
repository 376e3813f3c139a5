#include "lib.h"
#include "ioloop.h"
#include "lib-signals.h"
#include "master-interface.h"
#include "master-service-private.h"

#include "clock.h"
#include "delay.h"

#include <poll.h>

/* Bounds the wait after a signal that arrives just before poll(). */
#define SLICE_MS 500

static volatile sig_atomic_t terminating;
static uint64_t total_ms;
static void (*session_after_sleep)(void);

/* Dovecot's own handler runs from the ioloop, which a sleep holds up. */
static void note_sigterm(const siginfo_t *info ATTR_UNUSED, void *context ATTR_UNUSED)
{
	terminating = 1;
}

void delay_init(void)
{
	lib_signals_set_handler(SIGTERM, 0, note_sigterm, NULL);
}

void delay_deinit(void)
{
	lib_signals_unset_handler(SIGTERM, note_sigterm, NULL);
}

void delay_new_session(void (*after_sleep)(void))
{
	terminating = 0;
	session_after_sleep = after_sleep;
}

static unsigned int sleep_ms(unsigned int delay_ms)
{
	/* A master that stops or reloads sends no signal: it closes this pipe. */
	bool ends_with_master = master_service->die_with_master &&
		(master_service->flags & MASTER_SERVICE_FLAG_STANDALONE) == 0;
	struct pollfd master = { .fd = ends_with_master ? MASTER_DEAD_FD : -1 };
	int64_t start = monotonic_ms(), slept = 0;

	while (slept < delay_ms && terminating == 0 && master.revents == 0) {
		(void)poll(&master, 1, I_MIN(delay_ms - slept, SLICE_MS));
		slept = monotonic_ms() - start;
	}
	return I_MIN(slept, delay_ms);
}

void delay_event(struct event *event, unsigned int delay_ms)
{
	unsigned int slept = delay_ms == 0 ? 0 : sleep_ms(delay_ms);

	if (slept == 0)
		return;
	io_loop_time_refresh();
	if (session_after_sleep != NULL)
		session_after_sleep();
	event_add_int(event, "throttled", slept);
	total_ms += slept;
}

uint64_t delay_total_ms(void)
{
	return total_ms;
}
