/* Reports Dovecot's smtp_server_command_finished as lmtp_command_finished, in which a message is
   one DATA command however it was sent. The output is corked then, so a sleep holds the reply. */

#include "lmtp-common.h"
#include "smtp-server.h"

#include "delay.h"
#include "events.h"
#include "link.h"
#include "meter.h"
#include "plugin.h"
#include "report.h"
#include "wire.h"

#pragma weak lmtp_client_created_hook_set

#define DOVECOT_EVENT "smtp_server_command_finished"
#define PORTABLE_EVENT "lmtp_command_finished"
/* Dovecot's status for a command whose client has gone. */
#define STATUS_ABORTED 9000

static lmtp_client_created_func_t *next_client_created;

static struct {
	struct client *client;
	struct lmtp_client_vfuncs super;
	uint64_t input_mark, output_mark;
	unsigned int postponed_ms;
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
		if (watch_names(&rules->watches[i], DOVECOT_EVENT) &&
		    !watch_names(&rules->watches[i], PORTABLE_EVENT))
			return TRUE;
	}
	return FALSE;
}

static unsigned int report_portably(struct event *event, unsigned int status)
{
	const char *name = text_of(event, "cmd_name");
	uint64_t bytes_in = 0, bytes_out = 0;

	if (strcmp(name, "BDAT") == 0) {
		if (str_array_icase_find(t_strsplit(text_of(event, "cmd_args"), " "), "LAST"))
			name = "DATA";
		else if (status == 250)
			return 0; /* the last chunk pays for this one */
	}
	if (session.client != NULL && session.client->conn != NULL) {
		const struct smtp_server_stats *stats =
			smtp_server_connection_get_stats(session.client->conn);

		bytes_in = meter_advance(&session.input_mark, stats->input);
		bytes_out = meter_advance(&session.output_mark, stats->output);
	}
	const struct field extra[] = {
		{ "cmd_name", TEXT_VALUE(name) },
		{ "net_in_bytes", INTEGER_VALUE(bytes_in) },
		{ "net_out_bytes", INTEGER_VALUE(bytes_out) },
	};
	const struct subject subject = {
		PORTABLE_EVENT, event, LOG_TYPE_DEBUG, extra, N_ELEMENTS(extra)
	};
	return report_event(&subject);
}

/* If Dovecot is reloaded during a sleep between a delivery and its reply, it answers 421 for a
   message that it has stored, and the sender sends that again. */
static void postpone(unsigned int delay_ms)
{
	session.postponed_ms = I_MIN(session.postponed_ms + delay_ms, WIRE_MAX_DELAY_MS);
}

static void command_finished(struct event *event)
{
	unsigned int status;

	if (str_to_uint(text_of(event, "status_code"), &status) < 0)
		status = STATUS_ABORTED;
	unsigned int delay_ms = session.postponed_ms + report_portably(event, status);
	session.postponed_ms = 0;
	if (wants_dovecot_name()) {
		const struct subject subject = { DOVECOT_EVENT, event, LOG_TYPE_DEBUG, NULL, 0 };

		delay_ms += report_event(&subject);
	}
	if (status != STATUS_ABORTED)
		delay_event(event, I_MIN(delay_ms, WIRE_MAX_DELAY_MS));
}

static const struct service_events lmtp_events = {
	.command_event = DOVECOT_EVENT,
	.delivers_mail = TRUE,
	.command_finished = command_finished,
	.postpone = postpone,
};

static void destroy(struct client *client)
{
	session.client = NULL;
	session.super.destroy(client);
}

static void client_created(struct client **created)
{
	struct client *client = *created;

	if (plugin_begin_session(client->raw_mail_user, &lmtp_events)) {
		i_zero(&session);
		session.client = client;
		session.super = client->v;
		client->v.destroy = destroy;
	}
	if (next_client_created != NULL)
		next_client_created(created);
}

void throttle_lmtp_init(void)
{
	if (lmtp_client_created_hook_set != NULL)
		next_client_created = lmtp_client_created_hook_set(client_created);
}

void throttle_lmtp_deinit(void)
{
	if (lmtp_client_created_hook_set != NULL)
		lmtp_client_created_hook_set(next_client_created);
}
