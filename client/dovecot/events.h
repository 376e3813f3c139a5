/* Throttles any named event at the moment that Dovecot sends it. */
#ifndef THROTTLE_EVENTS_H
#define THROTTLE_EVENTS_H

struct service_events {
	/* Dovecot's event for a finished command, which the service reports in its own way. */
	const char *command_event;
	bool delivers_mail;
	/* Each may be NULL. */
	void (*command_finished)(struct event *event);
	void (*event_freed)(struct event *event);
	/* Takes over the delay of any other event, to sleep it at the end of the command. */
	void (*postpone)(unsigned int delay_ms);
	/* Runs after each sleep. Dovecot would take a long run of them for a silent client. */
	void (*restart_idle_timers)(void);
};

void events_start(const struct service_events *service);
void events_stop(void);
/* Follows a change of the rules. Cheap enough to call for every command. */
void events_refresh(void);

#endif
