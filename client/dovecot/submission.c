/* Dovecot's submission service, from the login on. */

#include "submission-common.h"
#include "smtp-server.h"

#include "delay.h"
#include "plugin.h"
#include "smtp.h"

#pragma weak submission_client_created_hook_set

static submission_client_created_func_t *next_client_created;
static struct submission_client_vfuncs super;

static const struct service_events submission_events = {
	.always = { SMTP_COMMAND_STARTED, SMTP_COMMAND_FINISHED },
	.take = smtp_take_event,
};

static int cmd_data(struct client *client, struct smtp_server_cmd_ctx *cmd,
		    struct smtp_server_transaction *transaction, struct istream *input, uoff_t size)
{
	smtp_report_message(cmd, size);
	/* A process that is told to end would not see the relay's answer. */
	if (smtp_hold_message() && !delay_process_is_ending())
		return super.cmd_data(client, cmd, transaction, input, size);
	smtp_server_reply(cmd, 451, "4.4.2", SMTP_NOT_TAKEN);
	return -1;
}

static void destroy(struct client *client)
{
	smtp_end_session();
	fields_set_user(NULL);
	super.destroy(client);
}

static void client_created(struct client **created)
{
	struct client *client = *created;

	if (plugin_is_enabled_for(client->user) &&
	    smtp_begin_session(client->user, client->conn, "submission_command_finished",
			       &submission_events)) {
		super = client->v;
		client->v.cmd_data = cmd_data;
		client->v.destroy = destroy;
		fields_set_user(client->user);
	}
	if (next_client_created != NULL)
		next_client_created(created);
}

void throttle_submission_init(void)
{
	if (submission_client_created_hook_set != NULL)
		next_client_created = submission_client_created_hook_set(client_created);
}

void throttle_submission_deinit(void)
{
	if (submission_client_created_hook_set != NULL)
		submission_client_created_hook_set(next_client_created);
}
