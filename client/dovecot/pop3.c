/* Reports pop3_command_finished when a command has written its last byte. Dovecot 2.3 has no such
   event, and 2.4 sends it when a long RETR, LIST or UIDL has only begun.

   POP3 has no hook before a command. The first byte of its reply stands in for one. */

#include "pop3-common.h"
#include "array.h"
#include "ioloop.h"
#include "istream.h"
#include "lib-event-private.h"
#include "mail-storage.h"
#include "mail-user.h"
#include "ostream.h"

#include "delay.h"
#include "events.h"
#include "gate.h"
#include "mailboxes.h"
#include "meter.h"
#include "plugin.h"
#include "report.h"

#pragma weak client_disconnect
#pragma weak pop3_client_created_hook_set

#define COMMAND_EVENT "pop3_command_finished"
#define REASON_PREFIX "pop3:cmd_"

static pop3_client_created_func_t *next_client_created;

static struct {
	struct client *client;
	struct pop3_client_vfuncs super;
	uint64_t input_mark, output_mark, sleep_mark;
	/* The command in progress, and Dovecot's function that writes more of its reply. */
	struct event *command;
	command_func_t *write_more;
	struct transfer transfer;
	bool destroying;
} session;

static void restart_idle_timers(void)
{
	if (session.client != NULL)
		timeout_reset(session.client->to_idle);
}

static bool is_from_command_loop(const struct event *event)
{
	return strstr(event->source_filename, "pop3-client.c") != NULL;
}

/* The only trace of a running command is a global event with its reason code. */
static struct event *create_command_event(struct event *reason_event)
{
	static const char *const known[] = {
		"CAPA", "DELE", "LAST", "LIST", "NOOP", "QUIT", "RETR", "RSET", "STAT", "TOP", "UIDL",
		NULL
	};
	const struct event_field *reason =
		event_find_field_nonrecursive(reason_event, EVENT_REASON_CODE);

	/* Dovecot copies reason codes to other events too, but those have a source of their own. */
	if (reason == NULL || reason->value_type != EVENT_FIELD_VALUE_TYPE_STRLIST ||
	    array_count(&reason->value.strlist) != 1 || !is_from_command_loop(reason_event))
		return NULL;
	const char *code = array_idx_elem(&reason->value.strlist, 0);
	if (strncmp(code, REASON_PREFIX, strlen(REASON_PREFIX)) != 0)
		return NULL;

	const char *name = t_str_ucase(code + strlen(REASON_PREFIX));
	struct event *event = event_create(session.client->user->event);
	event->tv_created = reason_event->tv_created;
	return event_add_str(event, "cmd_name", str_array_find(known, name) ? name : "unknown");
}

static void before_reply(void)
{
	struct event *reason_event = event_get_global();

	/* QUIT has done its work by now, and its reply only confirms that. */
	if (reason_event == NULL || session.client->quit_seen)
		return;
	session.transfer.name = COMMAND_EVENT;
	session.transfer.event = create_command_event(reason_event);
	if (session.transfer.event != NULL)
		transfer_look(&session.transfer, NULL);
}

static void event_created(struct event *event)
{
	struct client *client = session.client;

	if (client != NULL && is_from_command_loop(event) && report_has_part(COMMAND_EVENT, "look"))
		gate_output(client->output, &session.transfer, client->user, before_reply);
}

/* Dovecot does the same when a client has been idle for ten seconds. */
static void unlock_mailbox(struct client *client)
{
	if (client->cmd != NULL || client->trans == NULL || !mailboxes_hold_lock(client->user))
		return;
	(void)mailbox_transaction_commit(&client->trans);
	client->trans = mailbox_transaction_begin(client->mailbox, 0, __func__);
}

static void finish_command(void)
{
	struct client *client = session.client;
	struct event *event = session.command;
	const struct subject subject = { COMMAND_EVENT, event, LOG_TYPE_DEBUG, NULL, 0 };

	if (gate_is_holding())
		unlock_mailbox(client);
	gate_remove();
	event_add_int(event, "net_in_bytes",
		      meter_advance(&session.input_mark, i_stream_get_absolute_offset(client->input)));
	event_add_int(event, "net_out_bytes",
		      meter_advance(&session.output_mark, client->output->offset));
	transfer_finish(&session.transfer, &subject);
	event_unref(&session.transfer.event);
	i_zero(&session.transfer);
	/* The output is corked, so the sleep holds back the end of the reply. */
	if (delay_owed_ms() > 0 && !client->output->closed && !session.destroying) {
		unlock_mailbox(client);
		if (!mailboxes_hold_lock(client->user))
			(void)delay_pay();
		(void)o_stream_flush(client->output);
	}
	delay_mark(event, meter_advance(&session.sleep_mark, delay_total_ms()));
	if (delay_client_is_gone() && !session.destroying)
		client_disconnect(client, HANGUP_REASON);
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
		finish_command();
	} T_END;
}

static void command_executed(struct event *event)
{
	if (session.client == NULL || session.command != NULL)
		return;
	session.command = event_ref(event);
	if (session.client->cmd == NULL) {
		finish_command();
	} else {
		session.write_more = session.client->cmd;
		session.client->cmd = write_more;
	}
}

static bool take_event(const struct subject *subject)
{
	if (strcmp(subject->name, COMMAND_EVENT) != 0)
		return FALSE;
	if (DOVECOT_2_4)
		command_executed(subject->event);
	return TRUE;
}

#if !DOVECOT_2_4
static void event_freed(struct event *freed)
{
	if (session.client == NULL || !is_from_command_loop(freed))
		return;

	struct event *event = create_command_event(freed);
	if (event != NULL)
		command_executed(event);
	event_unref(&event);
}
#endif

static const struct service_events pop3_events = {
	.take = take_event,
	.event_created = event_created,
#if DOVECOT_2_4
	.always = { COMMAND_EVENT },
#else
	.event_freed = event_freed,
#endif
};

static void destroy(struct client *client, const char *reason)
{
	session.destroying = TRUE;
	/* Hanging up in the middle of a download does not make it free. */
	if (session.command != NULL) T_BEGIN {
		client->cmd = session.write_more;
		finish_command();
	} T_END;
	gate_remove();
	event_unref(&session.transfer.event);
	session.client = NULL;
	fields_set_user(NULL);
	session.super.destroy(client, reason);
}

static void client_created(struct client **created)
{
	struct client *client = *created;
	const struct waiter waiter = {
		.fd = client->fd_out, .restart_idle_timers = restart_idle_timers
	};

	if (plugin_is_enabled_for(client->user) &&
	    plugin_begin_session(client->user, &pop3_events, &waiter)) {
		i_zero(&session);
		session.client = client;
		session.super = client->v;
		session.sleep_mark = delay_total_ms();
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
