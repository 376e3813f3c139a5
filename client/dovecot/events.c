/* Event callbacks run in the order of their registration, and the stats client's came first. A
   field that ours adds would never reach Dovecot's metrics. So each event also gets a log message
   callback, which Dovecot calls just before it sends the event, and the work is done there. */

#include "lib.h"
#include "lib-event-private.h"
#include "str.h"

#include "delay.h"
#include "events.h"
#include "link.h"
#include "report.h"
#include "send-filter.h"

#define NAME_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-.*"

static const struct service_events *service;
static unsigned int rules_serial;
static bool listening;
/* Set while the plugin is at work, so that it ignores the events that it causes. */
static bool busy;
/* Message callbacks run for an event and then for its parents: this is the first of them. */
static struct event *being_sent;
static bool was_delayed;

static void throttle(struct event *event, enum log_type log_type)
{
	if (event->sending_name == NULL || busy)
		return;

	int saved_errno = errno;
	busy = TRUE;
	T_BEGIN {
		const struct subject subject = { event->sending_name, event, log_type, NULL, 0 };
		unsigned int delay_ms = service->take(&subject) ? 0 : report_event(&subject);

		was_delayed = delay_ms > 0;
		delay_owe(delay_ms);
		delay_mark(event, delay_ms);
		if (was_delayed && service->delay_owed != NULL)
			service->delay_owed(&subject);
		events_refresh();
	} T_END;
	busy = FALSE;
	errno = saved_errno;
}

static const char *before_send(void *event, enum log_type log_type, const char *message)
{
	/* Dovecot reuses the message's buffer. */
	message = t_strdup(message);
	if (being_sent == NULL && !busy) {
		being_sent = event;
		throttle(event, log_type);
	}
	return message;
}

static void after_send(struct event *event, enum log_type log_type)
{
	if (busy)
		return;
	/* Its owner has set a message callback in place of ours. */
	if (being_sent != event)
		throttle(event, log_type);
	/* The event may live on, be sent again and have children. */
	if (was_delayed && !event->passthrough)
		event_add_int(event, "throttled", 0);
	being_sent = NULL;
	was_delayed = FALSE;
}

static void adopt(struct event *event)
{
	if (event->log_message_callback == NULL) {
		event->log_message_callback = before_send;
		event->log_message_callback_context = event;
	}
}

static bool on_event(struct event *event, enum event_callback_type type,
		     struct failure_context *context, const char *format ATTR_UNUSED,
		     va_list args ATTR_UNUSED)
{
	switch (type) {
	case EVENT_CALLBACK_TYPE_CREATE:
		adopt(event);
		send_filter_repair();
		if (service->event_created != NULL)
			service->event_created(event);
		break;
	case EVENT_CALLBACK_TYPE_SEND:
		after_send(event, context->type);
		break;
	case EVENT_CALLBACK_TYPE_FREE:
		if (being_sent == event)
			being_sent = NULL;
		if (service->event_freed != NULL)
			service->event_freed(event);
		break;
	}
	return TRUE;
}

static void start_listening(void)
{
	if (listening)
		return;
	listening = TRUE;
	event_register_callback(on_event);
	for (struct event *event = events_get_head(); event != NULL; event = event->next)
		adopt(event);
}

/* Dovecot's own function for this has another signature in each version. */
static bool starts_with(const char *text, const char *prefix)
{
	return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* Listening costs a little for every event, so it is spared where it cannot find anything. */
static bool needs_listening(const char *name)
{
	return *name != '\0' && name[strspn(name, NAME_CHARACTERS)] == '\0' &&
		!starts_with(name, "postfix_") && !starts_with(name, "sendmail_") &&
		!starts_with(name, "login_") &&
		(service->delivers_mail || !starts_with(name, "mail_delivery_")) &&
		strcmp(name, "imap_command_finished") != 0 &&
		strcmp(name, "pop3_command_finished") != 0 &&
		strcmp(name, "lmtp_command_finished") != 0 &&
		strcmp(name, "submission_command_finished") != 0;
}

static void add_to_query(string_t *query, const char *name)
{
	str_printfa(query, "%sevent=\"%s\"", str_len(query) > 0 ? " OR " : "", name);
}

static void follow(const struct rules *rules)
{
	string_t *query = t_str_new(128);

	rules_serial = link_rules_serial();
	for (size_t i = 0; i < N_ELEMENTS(service->always) && service->always[i] != NULL; i++)
		add_to_query(query, service->always[i]);
	for (size_t i = 0; rules != NULL && i < rules->count; i++) {
		if (needs_listening(rules->watches[i].event))
			add_to_query(query, rules->watches[i].event);
	}
	send_filter_set(str_c(query));
	if (str_len(query) > 0 || service->event_freed != NULL)
		start_listening();
}

void events_refresh(void)
{
	const struct rules *rules = link_rules();

	if (rules_serial != link_rules_serial()) T_BEGIN {
		follow(rules);
	} T_END;
}

void events_start(const struct service_events *new_service)
{
	service = new_service;
	follow(link_rules());
}

void events_stop(void)
{
	send_filter_set("");
	if (!listening)
		return;
	listening = FALSE;
	event_unregister_callback(on_event);
	for (struct event *event = events_get_head(); event != NULL; event = event->next) {
		if (event->log_message_callback == before_send)
			event->log_message_callback = NULL;
	}
}
