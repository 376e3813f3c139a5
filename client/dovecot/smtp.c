#include "lib.h"
#include "array.h"
#include "ioloop.h"
#include "lib-event-private.h"
#include "ostream-private.h"
#include "smtp-server-private.h"
#include "str.h"

#include "delay.h"
#include "meter.h"
#include "plugin.h"
#include "report.h"
#include "smtp.h"
#include "wire.h"

/* Dovecot's status for a command whose client has gone. */
#define STATUS_ABORTED 9000
/* Timeouts are whole seconds, and so are many delays. A sender whose timeout equals the delay
   hangs up just as the sleep ends, and this is the time to notice. */
#define LINGER_MS 150
#define SHORTEST_TIMEOUT_MS 900

enum { OWN_NAME, DOVECOTS_NAME, NAME_COUNT };

static struct {
	struct smtp_server_connection *connection;
	const char *names[NAME_COUNT];
	uint64_t input_mark, output_mark;
	struct timeout *to_reply;
	/* The command that was reported just before its reply, until it has finished. */
	struct event *answered;
	/* The command that completed the latest message, likewise. */
	struct {
		struct event *event;
		enum reported reported[NAME_COUNT];
		unsigned int slept_ms;
	} message;
} session;

static const char *text_of(struct event *event, const char *name)
{
	const char *text = event_find_field_recursive_str(event, name);

	return text == NULL ? "" : text;
}

/* A wildcard that matches both names must not count the command twice. */
static bool wants_dovecot_name(void)
{
	const struct rules *rules = link_rules();

	for (size_t i = 0; rules != NULL && i < rules->count; i++) {
		if (watch_names(&rules->watches[i], session.names[DOVECOTS_NAME]) &&
		    !watch_names(&rules->watches[i], session.names[OWN_NAME]))
			return TRUE;
	}
	return FALSE;
}

/* NULL for a chunk that the last one of its message pays for. */
static const char *own_command_name(struct event *event, unsigned int status)
{
	const char *name = text_of(event, "cmd_name");

	if (strcmp(name, "BDAT") != 0 && strcmp(name, "BURL") != 0)
		return name;
	if (str_array_icase_find(t_strsplit(text_of(event, "cmd_args"), " "), "LAST"))
		return "DATA";
	return status == 250 ? NULL : name;
}

/* `unsent` is the size of a reply that is not in the stream yet. */
static void report_command(struct event *event, unsigned int status, size_t unsent,
			   const enum reported reported[NAME_COUNT])
{
	const char *name = own_command_name(event, status);
	struct subject subject = { session.names[DOVECOTS_NAME], event, LOG_TYPE_DEBUG, NULL, 0 };
	uint64_t bytes_in = 0, bytes_out = 0;

	if (wants_dovecot_name())
		delay_owe(report_after(&subject, reported[DOVECOTS_NAME]));
	if (name == NULL)
		return;
	if (session.connection != NULL) {
		const struct smtp_server_stats *stats =
			smtp_server_connection_get_stats(session.connection);

		bytes_in = meter_advance(&session.input_mark, stats->input);
		bytes_out = meter_advance(&session.output_mark, stats->output + unsent);
	}
	const struct field extra[] = {
		{ "cmd_name", TEXT_VALUE(name) },
		{ "net_in_bytes", INTEGER_VALUE(bytes_in) },
		{ "net_out_bytes", INTEGER_VALUE(bytes_out) },
	};
	subject = (struct subject){
		session.names[OWN_NAME], event, LOG_TYPE_DEBUG, extra, N_ELEMENTS(extra)
	};
	delay_owe(report_after(&subject, reported[OWN_NAME]));
}

/* The replies that are out already must not wait. */
static unsigned int flush_and_sleep(unsigned int limit_ms)
{
	struct ostream *output = session.connection == NULL ? NULL : session.connection->conn.output;

	if (delay_owed_ms() == 0 || output == NULL)
		return 0;
	(void)o_stream_flush(output);
	return delay_pay_up_to(limit_ms);
}

/* Holding back the stream would not do: with TLS, what is written goes out at once. */
static void before_reply(struct smtp_server_cmd_ctx *cmd, void *context ATTR_UNUSED)
{
	static const enum reported nothing[NAME_COUNT];
	const struct smtp_server_reply *reply = smtp_server_command_get_reply(cmd->cmd, 0);

	if (session.message.event == cmd->event || reply == NULL)
		return;

	struct event *result = event_create(cmd->event);
	result->tv_created = cmd->event->tv_created;
	event_add_int(result, "status_code", reply->content->status);
	if (reply->content->enhanced_code != NULL)
		event_add_str(result, "enhanced_code", reply->content->enhanced_code);
	T_BEGIN {
		if (!smtp_server_reply_is_success(reply))
			event_add_str(result, "error", smtp_server_reply_get_message(reply));
		report_command(result, reply->content->status, str_len(reply->content->text), nothing);
	} T_END;
	event_unref(&result);
	session.answered = cmd->event;
	delay_mark(cmd->event, flush_and_sleep(WIRE_MAX_DELAY_MS));
}

static void command_started(struct event *event)
{
	struct smtp_server_command *command =
		session.connection == NULL ? NULL : session.connection->command_queue_tail;

	if (command != NULL && command->context.event == event->parent)
		smtp_server_command_add_hook(command, SMTP_SERVER_COMMAND_HOOK_COMPLETED,
					     before_reply, NULL);
}

static void command_finished(struct event *event)
{
	typeof(session.message) message = { .event = NULL };
	unsigned int status;

	if (session.answered == event->parent) {
		session.answered = NULL;
		return;
	}
	if (session.message.event == event->parent) {
		message = session.message;
		i_zero(&session.message);
	}
	if (str_to_uint(text_of(event, "status_code"), &status) < 0)
		status = STATUS_ABORTED;
	report_command(event, status, 0, message.reported);
	if (status != STATUS_ABORTED)
		delay_mark(event, message.slept_ms + flush_and_sleep(WIRE_MAX_DELAY_MS));
}

bool smtp_take_event(const struct subject *subject)
{
	if (strcmp(subject->name, SMTP_COMMAND_STARTED) == 0)
		command_started(subject->event);
	if (strcmp(subject->name, SMTP_COMMAND_FINISHED) != 0)
		return FALSE;
	command_finished(subject->event);
	return TRUE;
}

void smtp_report_message(struct smtp_server_cmd_ctx *cmd, uoff_t size)
{
	const struct field extra[] = {
		{ "cmd_name", TEXT_VALUE("DATA") },
		{ "net_in_bytes", INTEGER_VALUE(size) },
	};
	const struct subject own = {
		session.names[OWN_NAME], cmd->event, LOG_TYPE_DEBUG, extra, N_ELEMENTS(extra)
	}, dovecots = { session.names[DOVECOTS_NAME], cmd->event, LOG_TYPE_DEBUG, NULL, 0 };

	i_zero(&session.message);
	session.message.event = cmd->event;
	T_BEGIN {
		delay_owe(report_before(&own, &session.message.reported[OWN_NAME]));
		if (wants_dovecot_name())
			delay_owe(report_before(&dovecots, &session.message.reported[DOVECOTS_NAME]));
	} T_END;
}

/* Dovecot would obey the order to end first, and answer 421 for a message that it has stored. */
static void reply_before_ending(void *context ATTR_UNUSED)
{
	struct ostream *output = session.connection->conn.output;

	timeout_remove(&session.to_reply);
	if (output != NULL && output->real_stream->callback != NULL)
		(void)output->real_stream->callback(output->real_stream->context);
}

bool smtp_hold_message(void)
{
	unsigned int slept_ms = flush_and_sleep(WIRE_MAX_DELAY_MS - session.message.slept_ms);

	delay_forgive();
	session.message.slept_ms += slept_ms;
	if (slept_ms > 0 && session.message.slept_ms >= SHORTEST_TIMEOUT_MS)
		delay_linger(LINGER_MS);
	if (delay_process_is_ending() && session.to_reply == NULL)
		session.to_reply = timeout_add_short(0, reply_before_ending, NULL);
	return !delay_client_is_gone();
}

static void restart_idle_timers(void)
{
	if (session.connection != NULL)
		smtp_server_connection_timeout_reset(session.connection);
}

bool smtp_begin_session(struct mail_user *user, struct smtp_server_connection *connection,
			const char *command_event, const struct service_events *events)
{
	const struct waiter waiter = {
		.fd = connection->conn.fd_out,
		.restart_idle_timers = restart_idle_timers,
		.late_close_is_hangup = TRUE,
	};

	if (!plugin_begin_session(user, events, &waiter))
		return FALSE;
	i_zero(&session);
	session.connection = connection;
	session.names[OWN_NAME] = command_event;
	session.names[DOVECOTS_NAME] = SMTP_COMMAND_FINISHED;
	return TRUE;
}

void smtp_end_session(void)
{
	timeout_remove(&session.to_reply);
	session.connection = NULL;
}
