/* The connection to the daemon. No call takes longer than the protocol's timeout, and none fails:
   without a daemon there are no rules and no delays.

   It stays out of Dovecot's ioloop, because events also fire inside nested loops. The daemon's
   input is read when the worker is active, so an idle worker never wakes up for it. */
#ifndef THROTTLE_LINK_H
#define THROTTLE_LINK_H

#include "rules.h"

void link_open(const char *socket_path);
void link_close(void);

/* The rules as of a second ago, or NULL. Valid until the next call of a link function. */
const struct rules *link_rules(void);
/* Changes whenever the rules do. */
unsigned int link_rules_serial(void);

/* All zero without an answer. */
struct verdict {
	unsigned int delay_ms;
	uint32_t instalment;
};

/* Reports the event that `collect` describes, unless that returns NULL. `part` may be NULL. */
typedef const struct field *link_collect_t(const struct rules *rules, const void *context,
					   unsigned int *count_r);
struct verdict link_report(link_collect_t *collect, const void *context, const char *part);

#endif
