/* Reports an IMAP command just before its tagged reply, while that can still be held and marked.
   Dovecot's own imap_command_finished comes too late for that.

   Bytes are counted here as well. Dovecot's figures are not final at this point, count pipelined
   commands into each other, and jump when COMPRESS replaces the streams. */

#include "imap-common.h"
#include "ioloop.h"
#include "istream.h"
#include "lib-event-private.h"
#include "ostream.h"
#include "time-util.h"

#include "command-cache.h"
#include "delay.h"
#include "events.h"
#include "meter.h"
#include "plugin.h"
#include "report.h"

#pragma weak imap_client_created_hook_set
#pragma weak command_hook_register
#pragma weak command_hook_unregister

/* What a command has used so far. */
struct account {
	/* Referenced, because a command can end without a reply, and we hear nothing of that. */
	struct event *event;
	uint64_t bytes_in, bytes_out, slept_ms;
};

static imap_client_created_func_t *next_client_created;

static struct {
	struct client *client;
	struct imap_client_vfuncs super;
	struct account accounts[2 * CLIENT_COMMAND_QUEUE_MAX_SIZE];
	unsigned int account_count;
	uint64_t input_mark, output_mark, sleep_mark;
	bool output_marked;
	/* Used between commands, as by a mailbox sync or IDLE. The next to finish pays for it. */
	struct account unowned;
} session;

static void restart_idle_timers(void)
{
	if (session.client == NULL)
		return;
	timeout_reset(session.client->to_idle);
	if (session.client->to_idle_output != NULL)
		timeout_reset(session.client->to_idle_output);
}

static const struct service_events imap_events = {
	.command_event = "imap_command_finished",
	.restart_idle_timers = restart_idle_timers,
};

static void charge(struct account *account)
{
	const struct client *client = session.client;

	/* The login reply is no command's. */
	if (!session.output_marked)
		session.output_mark = client->output->offset;
	session.output_marked = TRUE;
	account->bytes_out += meter_advance(&session.output_mark, client->output->offset);
	account->slept_ms += meter_advance(&session.sleep_mark, delay_total_ms());
}

/* Input always belongs to a command: its name is read before it runs. */
static void charge_input(struct account *account)
{
	account->bytes_in += meter_advance(&session.input_mark,
					   i_stream_get_absolute_offset(session.client->input));
}

/* Takes the account off the list, with all that is owed. The caller unreferences its event. */
static struct account close_account(struct account *listed)
{
	struct account account = *listed;

	*listed = session.accounts[--session.account_count];
	account.bytes_out += session.unowned.bytes_out;
	account.slept_ms += session.unowned.slept_ms;
	i_zero(&session.unowned);
	return account;
}

/* Charges only: there is no reply to hold back. */
static void report_unanswered(struct account *listed)
{
	struct account account = close_account(listed);
	const struct field extra[] = {
		{ "net_in_bytes", INTEGER_VALUE(account.bytes_in) },
		{ "net_out_bytes", INTEGER_VALUE(account.bytes_out) },
	};
	const struct subject subject = {
		imap_events.command_event, account.event, LOG_TYPE_DEBUG, extra, N_ELEMENTS(extra)
	};

	T_BEGIN {
		(void)report_event(&subject);
	} T_END;
	event_unref(&account.event);
}

static struct account *account_of(struct client_command_context *cmd)
{
	for (unsigned int i = 0; i < session.account_count; i++) {
		if (session.accounts[i].event == cmd->event)
			return &session.accounts[i];
	}
	if (session.account_count == N_ELEMENTS(session.accounts))
		report_unanswered(&session.accounts[0]);

	struct account *account = &session.accounts[session.account_count++];
	*account = (struct account){ .event = event_ref(cmd->event) };
	return account;
}

static void before_command(struct client_command_context *cmd)
{
	if (cmd->client != session.client || cmd->tagline_sent)
		return;
	events_refresh();
	charge(&session.unowned);

	/* In 2.4, COMPRESS leaves its reply to the login process. */
	for (unsigned int i = session.account_count; i > 0; i--) {
		if (session.accounts[i - 1].event->refcount == 1)
			report_unanswered(&session.accounts[i - 1]);
	}
	if (cmd->state == CLIENT_COMMAND_STATE_WAIT_INPUT)
		charge_input(account_of(cmd));
}

static void after_command(struct client_command_context *cmd)
{
	if (cmd->client != session.client || cmd->tagline_sent)
		return;

	struct account *account = account_of(cmd);
	charge(account);
	charge_input(account);
}

static unsigned int report_answered(struct client_command_context *cmd,
				    const struct account *account, const char *reply)
{
	uint64_t running_usecs = cmd->stats.running_usecs;

	if (cmd->executing) {
		struct timeval now;

		i_gettimeofday(&now);
		running_usecs += I_MAX(0, timeval_diff_usecs(&now, &cmd->stats_start.timeval));
	}
	const char *state = reply[0] == 'O' ? "OK" : reply[0] == 'N' ? "NO" : "BAD";
	size_t reply_size = (cmd->tag == NULL ? 1 : strlen(cmd->tag)) + strlen(reply) + 3;
	const struct field extra[] = {
		{ "net_in_bytes", INTEGER_VALUE(account->bytes_in) },
		{ "net_out_bytes", INTEGER_VALUE(account->bytes_out + reply_size) },
		{ "tagged_reply_state", TEXT_VALUE(state) },
		{ "tagged_reply", TEXT_VALUE(reply) },
		{ "running_usecs", INTEGER_VALUE(running_usecs) },
		{ "lock_wait_usecs", INTEGER_VALUE(cmd->stats.lock_wait_usecs) },
	};
	const struct subject subject = {
		imap_events.command_event, cmd->event, LOG_TYPE_DEBUG, extra, N_ELEMENTS(extra)
	};
	return report_event(&subject);
}

static const char *marked(const char *reply, uint64_t slept_ms)
{
	const char *text = reply + strcspn(reply, " ");
	const char *time = t_strdup_printf("(throttled %" PRIu64 ".%03u secs)", slept_ms / 1000,
					   (unsigned int)(slept_ms % 1000));

	/* A reply has room for one response code, and clients depend on the one that is there. */
	if (text[0] == ' ' && text[1] == '[')
		return t_strconcat(reply, " [THROTTLED] ", time, NULL);
	return t_strconcat(t_strdup_until(reply, text), " [THROTTLED]", text, " ", time, NULL);
}

static void send_marked(struct client_command_context *cmd, const char *reply, uint64_t slept_ms)
{
	struct timeval start_time = cmd->stats.start_time;

	/* Not on cmd->global_event: there, later versions of Dovecot would add a second mark. */
	event_add_int(cmd->event, "throttled_any", slept_ms);
	/* Without a start time Dovecot leaves out its timings, which the sleep has spoiled. */
	cmd->stats.start_time.tv_sec = 0;
	T_BEGIN {
		session.super.send_tagline(cmd, marked(reply, slept_ms));
	} T_END;
	cmd->stats.start_time = start_time;
}

static void send_tagline(struct client_command_context *cmd, const char *reply)
{
	if (cmd->client != session.client || cmd->client->output->closed || cmd->cancel) {
		session.super.send_tagline(cmd, reply);
		return;
	}

	struct account *listed = account_of(cmd);
	charge(listed);
	if (cmd->state == CLIENT_COMMAND_STATE_WAIT_INPUT)
		charge_input(listed);

	struct account account = close_account(listed);
	unsigned int delay_ms = 0;
	event_unref(&account.event);
	if (command_may_match(imap_events.command_event, cmd->event, cmd->name)) T_BEGIN {
		delay_ms = report_answered(cmd, &account, reply);
	} T_END;
	/* The replies to earlier pipelined commands must not wait for this one. */
	if (delay_ms > 0 && o_stream_flush(cmd->client->output) >= 0) {
		delay_event(cmd->event, delay_ms);
		charge(&account);
	}
	if (account.slept_ms > 0)
		send_marked(cmd, reply, account.slept_ms);
	else
		session.super.send_tagline(cmd, reply);
	session.output_mark = cmd->client->output->offset;
}

/* Hanging up in the middle of a download does not make it free. */
static void destroy(struct client *client, const char *reason)
{
	charge(&session.unowned);
	while (session.account_count > 0)
		report_unanswered(&session.accounts[0]);
	session.client = NULL;
	fields_set_user(NULL);
	session.super.destroy(client, reason);
}

static void client_created(struct client **created)
{
	struct client *client = *created;

	if (plugin_is_enabled_for(client->user) &&
	    plugin_begin_session(client->user, &imap_events)) {
		i_zero(&session);
		session.client = client;
		session.super = client->v;
		session.sleep_mark = delay_total_ms();
		command_cache_clear();
		client->v.send_tagline = send_tagline;
		client->v.destroy = destroy;
		fields_set_user(client->user);
	}
	if (next_client_created != NULL)
		next_client_created(created);
}

void throttle_imap_init(void)
{
	if (imap_client_created_hook_set == NULL)
		return;
	next_client_created = imap_client_created_hook_set(client_created);
	command_hook_register(before_command, after_command);
}

void throttle_imap_deinit(void)
{
	if (imap_client_created_hook_set == NULL)
		return;
	command_hook_unregister(before_command, after_command);
	imap_client_created_hook_set(next_client_created);
}
