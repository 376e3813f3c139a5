/* The fields of a Dovecot event, under names that are the same in every version. */
#ifndef THROTTLE_FIELDS_H
#define THROTTLE_FIELDS_H

#include "value.h"

struct mail_user;

/* An event as the daemon gets to see it. */
struct subject {
	const char *name;
	struct event *event;
	enum log_type log_type;
	/* Fields that Dovecot's event lacks or has wrong. */
	const struct field *extra;
	unsigned int extra_count;
};

/* Supplies `user`, `master_user` and `remote_ip` to events that have none. NULL ends that. */
void fields_set_user(struct mail_user *user);

/* Results are on the data stack. */
struct value fields_get(const struct subject *subject, const char *name);
const char *const *fields_names(const struct subject *subject);

#endif
