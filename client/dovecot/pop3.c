/* Reports pop3_command_finished when a command has written its last byte. Dovecot 2.3 has no such
   event, and 2.4 sends it when a long RETR, LIST or UIDL has only begun. */

#include "pop3-common.h"
#include "array.h"
#include "ioloop.h"
#include "istream.h"
#include "lib-event-private.h"
#include "mail-user.h"
#include "ostream.h"

#include "delay.h"
#include "events.h"
#include "meter.h"
#include "plugin.h"
#include "report.h"

#pragma weak pop3_client_created_hook_set

#define COMMAND_EVENT "pop3_command_finished"

static pop3_client_created_func_t *next_client_created;

static struct {
	struct client *client;
	struct pop3_client_vfuncs super;
	uint64_t input_mark, output_mark;
	/* The command in progress, and Dovecot's function that writes more of its reply. */
	struct event *command;
	command_func_t *write_more;
} session;

static void restart_idle_timers(void)
{
	if (session.client != NULL)
		timeout_reset(session.client->to_idle);
}

static void finish_command(bool may_sleep)
{
	struct client *client = session.client;
	struct event *event = session.command;
	uint64_t bytes_in =
		meter_advance(&session.input_mark, i_stream_get_absolute_offset(client->input));
	uint64_t bytes_out = meter_advance(&session.output_mark, client->output->offset);
	const struct subject subject = { COMMAND_EVENT, event, LOG_TYPE_DEBUG, NULL, 0 };

	event_add_int(event, "net_in_bytes", bytes_in);
	event_add_int(event, "net_out_bytes", bytes_out);
	unsigned int delay_ms = report_event(&subject);
	/* The output is corked, so the sleep holds back the end of the reply. */
	if (delay_ms > 0 && may_sleep && !client->output->closed) {
		delay_event(event, delay_ms);
		(void)o_stream_flush(client->output);
	}
	events_refresh();
	session.command = NULL;
#if !DOVECOT_2_4
	e_debug(event_set_name(event, COMMAND_EVENT), "Command finished");
#endif
	event_unref(&event);
}

static void write_more(struct client *client)
{
	session.write_more(client);
	if (client->cmd == NULL) T_BEGIN {
		finish_command(TRUE);
	} T_END;
}

static void command_executed(struct event *event)
{
	if (session.client == NULL || session.command != NULL)
		return;
	session.command = event_ref(event);
	if (session.client->cmd == NULL) {
		finish_command(TRUE);
	} else {
		session.write_more = session.client->cmd;
		session.client->cmd = write_more;
	}
}

#if DOVECOT_2_4
static const struct service_events pop3_events = {
	.command_event = COMMAND_EVENT,
	.command_finished = command_executed,
	.restart_idle_timers = restart_idle_timers,
};
#else
#define REASON_PREFIX "pop3:cmd_"

/* The only trace of a command in 2.3 is an event with its reason code, freed when it has run. */
static void event_freed(struct event *freed)
{
	static const char *const known[] = {
		"CAPA", "DELE", "LAST", "LIST", "NOOP", "QUIT", "RETR", "RSET", "STAT", "TOP", "UIDL",
		NULL
	};
	const struct event_field *reason = event_find_field_nonrecursive(freed, EVENT_REASON_CODE);

	/* Dovecot copies reason codes to other events too, but those have a source of their own. */
	if (session.client == NULL || reason == NULL ||
	    reason->value_type != EVENT_FIELD_VALUE_TYPE_STRLIST ||
	    array_count(&reason->value.strlist) != 1 ||
	    strstr(freed->source_filename, "pop3-client.c") == NULL)
		return;
	const char *code = array_idx_elem(&reason->value.strlist, 0);
	if (!str_begins(code, REASON_PREFIX))
		return;

	const char *name = t_str_ucase(code + strlen(REASON_PREFIX));
	struct event *event = event_create(session.client->user->event);
	event->tv_created = freed->tv_created;
	event_add_str(event, "cmd_name", str_array_find(known, name) ? name : "unknown");
	command_executed(event);
	event_unref(&event);
}

static const struct service_events pop3_events = {
	.command_event = COMMAND_EVENT,
	.event_freed = event_freed,
	.restart_idle_timers = restart_idle_timers,
};
#endif

static void destroy(struct client *client, const char *reason)
{
	/* Hanging up in the middle of a download does not make it free. */
	if (session.command != NULL) T_BEGIN {
		client->cmd = session.write_more;
		finish_command(FALSE);
	} T_END;
	session.client = NULL;
	fields_set_user(NULL);
	session.super.destroy(client, reason);
}

static void client_created(struct client **created)
{
	struct client *client = *created;

	if (plugin_is_enabled_for(client->user) &&
	    plugin_begin_session(client->user, &pop3_events)) {
		i_zero(&session);
		session.client = client;
		session.super = client->v;
		client->v.destroy = destroy;
		fields_set_user(client->user);
	}
	if (next_client_created != NULL)
		next_client_created(created);
}

void throttle_pop3_init(void)
{
	if (pop3_client_created_hook_set != NULL)
		next_client_created = pop3_client_created_hook_set(client_created);
}

void throttle_pop3_deinit(void)
{
	if (pop3_client_created_hook_set != NULL)
		pop3_client_created_hook_set(next_client_created);
}
