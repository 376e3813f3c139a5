/* Reports any named event at the moment that Dovecot sends it. That may be anywhere, also with a
   mailbox locked, so its delay is only owed (delay.h). */
#ifndef THROTTLE_EVENTS_H
#define THROTTLE_EVENTS_H

#include "fields.h"

#define DELIVERY_FINISHED "mail_delivery_finished"

struct service_events {
	/* The events that the service needs to hear of, whatever the rules are. */
	const char *always[2];
	bool delivers_mail;
	/* Returns TRUE for an event that the service reports in its own way. */
	bool (*take)(const struct subject *subject);
	/* Each may be NULL. */
	void (*delay_owed)(const struct subject *subject);
	void (*event_created)(struct event *event);
	void (*event_freed)(struct event *event);
};

void events_start(const struct service_events *service);
void events_stop(void);
/* Follows a change of the rules. Cheap enough to call for every command. */
void events_refresh(void);

#endif
