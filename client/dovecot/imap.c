/* Reports an IMAP command just before its tagged reply, while that can still be held and marked.
   Dovecot's own imap_command_finished comes too late for that.

   Bytes are counted here as well. Dovecot's figures are not final at this point, count pipelined
   commands into each other, and jump when COMPRESS replaces the streams. */

#include "imap-common.h"
#include "ioloop.h"
#include "istream.h"
#include "lib-event-private.h"
#include "mail-storage.h"
#include "ostream.h"
#include "time-util.h"

#include "command-cache.h"
#include "delay.h"
#include "events.h"
#include "gate.h"
#include "mailboxes.h"
#include "meter.h"
#include "plugin.h"
#include "report.h"

#pragma weak client_disconnect
#pragma weak imap_client_created_hook_set
#pragma weak command_hook_register
#pragma weak command_hook_unregister

#define COMMAND_EVENT "imap_command_finished"

/* What a command has used so far. */
struct account {
	/* Referenced, because a command can end without a reply, and we hear nothing of that. */
	struct event *event;
	uint64_t bytes_in, bytes_out, slept_ms, saved;
	struct transfer transfer;
	bool started, watched;
};

static imap_client_created_func_t *next_client_created;

static struct {
	struct client *client;
	struct imap_client_vfuncs super;
	struct account accounts[2 * CLIENT_COMMAND_QUEUE_MAX_SIZE];
	unsigned int account_count;
	uint64_t input_mark, output_mark, sleep_mark, saved_mark;
	bool output_marked;
	/* Used between commands, as by a mailbox sync or IDLE. The next to finish pays for it. */
	struct account unowned;
	/* The command whose function is running, unless that only syncs. */
	struct client_command_context *running;
} session;

static void restart_idle_timers(void)
{
	if (session.client == NULL)
		return;
	timeout_reset(session.client->to_idle);
	if (session.client->to_idle_output != NULL)
		timeout_reset(session.client->to_idle_output);
}

static void keep_alive(void)
{
	struct client *client = session.client;

	/* Not in the middle of a line. */
	if (client == NULL || client->output_cmd_lock != NULL || gate_is_on_output())
		return;
	o_stream_nsend_str(client->output, "* OK Throttled, please wait\r\n");
	(void)o_stream_flush(client->output);
}

/* The same for the UID form. */
static bool is_named(const struct client_command_context *cmd, const char *name)
{
	return cmd->name != NULL && strcasecmp(cmd->name + (cmd->uid ? strlen("UID ") : 0), name) == 0;
}

/* With a mailbox locked, the delay stays owed until a later command. */
static void sleep_if_harmless(void)
{
	struct client *client = session.client;

	/* The replies to earlier pipelined commands must not wait for this one. */
	if (delay_owed_ms() > 0 && !mailboxes_hold_lock(client->user) &&
	    o_stream_flush(client->output) >= 0)
		(void)delay_pay();
}

/* Otherwise Dovecot would run all that the client has pipelined. */
static void end_session_if_gone(void)
{
	if (delay_client_is_gone())
		client_disconnect(session.client, HANGUP_REASON);
}

static void charge(struct account *account)
{
	const struct client *client = session.client;

	/* The login reply is no command's. */
	if (!session.output_marked)
		session.output_mark = client->output->offset;
	session.output_marked = TRUE;
	account->bytes_out += meter_advance(&session.output_mark, client->output->offset);
	account->slept_ms += meter_advance(&session.sleep_mark, delay_total_ms());
	account->saved += meter_advance(&session.saved_mark, mailboxes_saved_count());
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
		{ "message_count", INTEGER_VALUE(account.saved) },
	};
	const struct subject subject = {
		COMMAND_EVENT, account.event, LOG_TYPE_DEBUG, extra, N_ELEMENTS(extra) - (account.saved == 0)
	};

	T_BEGIN {
		transfer_finish(&account.transfer, &subject);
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

static bool skip_command(struct client_command_context *cmd ATTR_UNUSED)
{
	return TRUE;
}

/* Dovecot names the selected mailbox in the event only once the command has read its arguments. */
static const char *selected_mailbox(const struct client_command_context *cmd)
{
	unsigned int use = cmd->cmd_flags & COMMAND_FLAG_BREAKS_MAILBOX;

	if (cmd->client->mailbox == NULL || use == 0 || use == COMMAND_FLAG_BREAKS_MAILBOX)
		return NULL;
	return mailbox_get_vname(cmd->client->mailbox);
}

static void start_command(struct client_command_context *cmd, struct account *account)
{
	account->started = TRUE;
	account->watched = command_may_match(COMMAND_EVENT, cmd->event, cmd->name);
	if (!account->watched)
		return;
	account->transfer = (struct transfer){ .name = COMMAND_EVENT, .event = cmd->event };
	T_BEGIN {
		transfer_look(&account->transfer, selected_mailbox(cmd));
	} T_END;
	sleep_if_harmless();
	if (delay_client_is_gone())
		cmd->func = skip_command;
}

static void before_command(struct client_command_context *cmd)
{
	struct client *client = session.client;

	if (cmd->client != client || cmd->tagline_sent)
		return;
	events_refresh();
	charge(&session.unowned);

	/* In 2.4, COMPRESS leaves its reply to the login process. */
	for (unsigned int i = session.account_count; i > 0; i--) {
		if (session.accounts[i - 1].event->refcount == 1)
			report_unanswered(&session.accounts[i - 1]);
	}
	struct account *account = account_of(cmd);
	if (cmd->state == CLIENT_COMMAND_STATE_WAIT_INPUT)
		charge_input(account);
	if (cmd->cancel || cmd->sync != NULL)
		return;
	session.running = cmd;
	if (!account->started)
		start_command(cmd, account);
	if (account->transfer.instalment != 0 && is_named(cmd, "APPEND"))
		gate_input(client->input, &account->transfer, client->user);
	else if ((account->transfer.instalment != 0 || delay_owed_ms() > 0) && is_named(cmd, "FETCH"))
		gate_output(client->output, &account->transfer, client->user, NULL);
}

static void after_command(struct client_command_context *cmd)
{
	struct client *client = session.client;

	if (cmd->client != client)
		return;
	gate_remove();
	session.running = NULL;
	if (cmd->tagline_sent)
		return;

	struct account *account = account_of(cmd);
	if (account->watched && !cmd->cancel) {
		/* An upload that arrives in small pieces never reads through the gate. */
		if (cmd->state == CLIENT_COMMAND_STATE_WAIT_INPUT && is_named(cmd, "APPEND"))
			sleep_if_harmless();
		/* Dovecot would run all pipelined commands first, and answer them after one sync. With
		   this lock, which ends with the command, the next has to wait for this one's delay. */
		if (cmd->state == CLIENT_COMMAND_STATE_WAIT_SYNC && client->mailbox_change_lock == NULL)
			client->mailbox_change_lock = cmd;
	}
	charge(account);
	charge_input(account);
	end_session_if_gone();
}

static bool take_event(const struct subject *subject)
{
	return strcmp(subject->name, COMMAND_EVENT) == 0;
}

/* A command that reads many messages sleeps as it goes. Any other does so before its reply. */
static void delay_owed(const struct subject *subject)
{
	struct client_command_context *cmd = session.running;

	if (cmd == NULL || cmd->sync != NULL)
		return;
	if (is_named(cmd, "FETCH"))
		gate_output(cmd->client->output, &account_of(cmd)->transfer, cmd->client->user, NULL);
	else if (strcmp(subject->name, "mail_opened") == 0 &&
		 (is_named(cmd, "SEARCH") || is_named(cmd, "SORT") || is_named(cmd, "THREAD")))
		sleep_if_harmless();
}

static const struct service_events imap_events = { .take = take_event, .delay_owed = delay_owed };

static void report_answered(struct client_command_context *cmd, struct account *account,
			    const char *reply)
{
	uint64_t running_usecs = cmd->stats.running_usecs;

	if (cmd->executing) {
		struct timeval now;

		i_gettimeofday(&now);
		running_usecs += I_MAX(0, timeval_diff_usecs(&now, &cmd->stats_start.timeval));
	}
	bool appends = is_named(cmd, "APPEND");
	bool saves = appends || is_named(cmd, "COPY") || is_named(cmd, "MOVE");
	const char *state = reply[0] == 'O' ? "OK" : reply[0] == 'N' ? "NO" : "BAD";
	size_t reply_size = (cmd->tag == NULL ? 1 : strlen(cmd->tag)) + strlen(reply) + 3;
	const struct field extra[] = {
		{ "net_in_bytes", INTEGER_VALUE(account->bytes_in) },
		{ "net_out_bytes", INTEGER_VALUE(account->bytes_out + reply_size) },
		{ "tagged_reply_state", TEXT_VALUE(state) },
		{ "tagged_reply", TEXT_VALUE(reply) },
		{ "running_usecs", INTEGER_VALUE(running_usecs) },
		{ "lock_wait_usecs", INTEGER_VALUE(cmd->stats.lock_wait_usecs) },
		/* A loop of failing APPENDs is not free. */
		{ "message_count", INTEGER_VALUE(I_MAX(account->saved, appends ? 1 : 0)) },
	};
	const struct subject subject = {
		COMMAND_EVENT, cmd->event, LOG_TYPE_DEBUG, extra, N_ELEMENTS(extra) - !saves
	};
	transfer_finish(&account->transfer, &subject);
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
	gate_remove();
	session.running = NULL;
	if (cmd->client != session.client || cmd->client->output->closed || cmd->cancel) {
		session.super.send_tagline(cmd, reply);
		return;
	}

	struct account *listed = account_of(cmd);
	charge(listed);
	if (cmd->state == CLIENT_COMMAND_STATE_WAIT_INPUT)
		charge_input(listed);

	struct account account = close_account(listed);
	event_unref(&account.event);
	if (!account.started)
		account.watched = command_may_match(COMMAND_EVENT, cmd->event, cmd->name);
	if (account.watched) T_BEGIN {
		report_answered(cmd, &account, reply);
	} T_END;
	if (delay_owed_ms() > 0) {
		sleep_if_harmless();
		charge(&account);
		end_session_if_gone();
	}
	delay_mark(cmd->event, I_MIN(account.transfer.delay_ms, account.slept_ms));
	if (account.slept_ms > 0)
		send_marked(cmd, reply, account.slept_ms);
	else
		session.super.send_tagline(cmd, reply);
	session.output_mark = cmd->client->output->offset;
}

/* Hanging up in the middle of a download does not make it free. */
static void destroy(struct client *client, const char *reason)
{
	gate_remove();
	session.running = NULL;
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
	const struct waiter waiter = {
		.fd = client->fd_out, .keep_alive = keep_alive, .restart_idle_timers = restart_idle_timers
	};

	if (plugin_is_enabled_for(client->user) &&
	    plugin_begin_session(client->user, &imap_events, &waiter)) {
		i_zero(&session);
		session.client = client;
		session.super = client->v;
		session.sleep_mark = delay_total_ms();
		session.saved_mark = mailboxes_saved_count();
		command_cache_clear();
		client->v.send_tagline = send_tagline;
		client->v.destroy = destroy;
		fields_set_user(client->user);
	}
	if (next_client_created != NULL)
		next_client_created(created);
}

void throttle_imap_init(struct module *plugin)
{
	if (imap_client_created_hook_set == NULL)
		return;
	next_client_created = imap_client_created_hook_set(client_created);
	command_hook_register(before_command, after_command);
	mailboxes_start_counting(plugin);
}

void throttle_imap_deinit(void)
{
	if (imap_client_created_hook_set == NULL)
		return;
	mailboxes_stop_counting();
	command_hook_unregister(before_command, after_command);
	imap_client_created_hook_set(next_client_created);
}
