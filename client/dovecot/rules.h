/* Which events the daemon wants to hear of. Uses libc alone and does no I/O. */
#ifndef THROTTLE_RULES_H
#define THROTTLE_RULES_H

#include "msgpack.h"
#include "value.h"

struct watch {
	const char *event; /* `*` stands for any text */
	const struct node *fields; /* the first of a chain of texts */
	const struct node *when;
};

struct rules {
	struct node *message; /* owns what the watches point to */
	const struct node *parts; /* NULL if the daemon takes only whole reports */
	size_t count;
	struct watch watches[];
};

typedef struct value field_lookup_t(const void *context, const char *name);

/* Takes over the `rules` message, unless it is malformed: then the result is NULL. */
struct rules *rules_create(struct node *message);
void rules_free(struct rules *rules);

bool watch_names(const struct watch *watch, const char *event_name);
bool watch_asks_for(const struct watch *watch, const char *field_name);
/* With NULL, whether the event has any. */
bool rules_have_part(const struct rules *rules, const char *event_name, const char *part);
/* False only if no watch can hold, whatever the unknown fields and operators turn out to be. */
bool rules_want(const struct rules *rules, const char *event_name, field_lookup_t *lookup,
		const void *context);

#endif
