/* LMTP. All of a message's deliveries are reported, and slept for, before the first is made: a sleep
   between two would hold the reply for a copy that is stored already. */

#include "lmtp-common.h"
#include "array.h"
#include "lib-event-private.h"
#include "lmtp-recipient.h"
#include "mail-storage.h"
#include "message-address.h"
#include "smtp-server.h"
#include "str-sanitize.h"

#include "delay.h"
#include "plugin.h"
#include "report.h"
#include "smtp.h"

#pragma weak lmtp_client_created_hook_set

struct delivery {
	enum reported reported;
	unsigned int delay_ms;
};

static lmtp_client_created_func_t *next_client_created;

static struct {
	struct lmtp_client_vfuncs super;
	/* One for each recipient of the message, in the transaction's pool, and the one being made. */
	struct delivery *deliveries, *current;
} session;

/* The fields that Dovecot is going to give the delivery's event. */
static void describe_message(struct event *event, struct mail *mail)
{
	static struct event_category category = { .name = "local-delivery" };
	const char *text;
	uoff_t size;

	event_add_category(event, &category);
	if (mail_get_physical_size(mail, &size) == 0)
		event_add_int(event, "message_size", size);
	if (mail_get_virtual_size(mail, &size) == 0)
		event_add_int(event, "message_vsize", size);
	if (mail_get_message_id(mail, &text) > 0)
		event_add_str(event, "message_id", str_sanitize(text, 200));
	if (mail_get_first_header_utf8(mail, "Subject", &text) > 0)
		event_add_str(event, "message_subject", str_sanitize(text, 80));
	if (mail_get_first_header(mail, "From", &text) <= 0)
		return;

	const struct message_address *from = message_address_parse(
		pool_datastack_create(), (const unsigned char *)text, strlen(text), 1, 0);
	if (from != NULL && from->mailbox != NULL && *from->mailbox != '\0' &&
	    from->domain != NULL && *from->domain != '\0')
		event_add_str(event, "message_from", t_strconcat(from->mailbox, "@", from->domain, NULL));
}

/* In 2.4, a delivery's event descends from the user whom the userdb has found for the address. */
static struct event *parent_of_delivery(const struct smtp_server_recipient *recipient)
{
	for (struct event *event = events_get_head(); DOVECOT_2_4 && event != NULL; event = event->next) {
		if (event->parent == recipient->event &&
		    event_find_field_nonrecursive(event, "user") != NULL)
			return event;
	}
	return recipient->event;
}

/* Dovecot stores one copy for recipients that are the same. */
static bool gets_own_copy(struct smtp_server_transaction *transaction,
			  struct smtp_server_recipient *recipient)
{
	const struct lmtp_recipient *lmtp_recipient = recipient->context;
	const struct smtp_server_recipient *same =
		smtp_server_transaction_find_rcpt_duplicate(transaction, recipient);

	return lmtp_recipient->type == LMTP_RECIPIENT_TYPE_LOCAL &&
		(same == NULL || same->index > recipient->index);
}

static void report_deliveries(struct smtp_server_transaction *transaction, struct mail *mail)
{
	struct smtp_server_recipient *recipient;

	session.deliveries =
		p_new(transaction->pool, struct delivery, array_count(&transaction->rcpt_to));
	if (!report_is_watched(DELIVERY_FINISHED))
		return;
	array_foreach_elem(&transaction->rcpt_to, recipient) {
		struct delivery *delivery = &session.deliveries[recipient->index];

		if (!gets_own_copy(transaction, recipient))
			continue;

		struct event *event = event_create(parent_of_delivery(recipient));
		const struct subject subject = { DELIVERY_FINISHED, event, LOG_TYPE_DEBUG, NULL, 0 };
		T_BEGIN {
			describe_message(event, mail);
			delivery->delay_ms = report_before(&subject, &delivery->reported);
		} T_END;
		delay_owe(delivery->delay_ms);
		event_unref(&event);
	}
}

static int local_deliver(struct client *client, struct lmtp_recipient *recipient,
			 struct smtp_server_cmd_ctx *cmd, struct smtp_server_transaction *transaction,
			 struct lmtp_local_deliver_context *context)
{
	if (session.deliveries == NULL) {
		report_deliveries(transaction, context->src_mail);
		(void)smtp_hold_message();
	}
	if (delay_client_is_gone()) {
		smtp_server_recipient_reply(recipient->rcpt, 451, "4.4.2", SMTP_NOT_TAKEN);
		return -1;
	}
	session.current = &session.deliveries[recipient->rcpt->index];
	int result = session.super.local_deliver(client, recipient, cmd, transaction, context);
	session.current = NULL;
	return result;
}

static int cmd_data(struct client *client, struct smtp_server_cmd_ctx *cmd,
		    struct smtp_server_transaction *transaction, struct istream *input, uoff_t size)
{
	session.deliveries = NULL;
	smtp_report_message(cmd, size);
	if (smtp_hold_message())
		return session.super.cmd_data(client, cmd, transaction, input, size);
	e_info(client->event, "Message not stored: " HANGUP_REASON);
	smtp_server_reply_all(cmd, 451, "4.4.2", SMTP_NOT_TAKEN);
	return -1;
}

static bool take_event(const struct subject *subject)
{
	if (session.current == NULL || strcmp(subject->name, DELIVERY_FINISHED) != 0)
		return smtp_take_event(subject);

	unsigned int delay_ms = report_after(subject, session.current->reported);
	delay_owe(delay_ms);
	delay_mark(subject->event, session.current->delay_ms + delay_ms);
	return TRUE;
}

static const struct service_events lmtp_events = {
	.always = { SMTP_COMMAND_STARTED, SMTP_COMMAND_FINISHED },
	.delivers_mail = TRUE,
	.take = take_event,
};

static void destroy(struct client *client)
{
	smtp_end_session();
	session.super.destroy(client);
}

static void client_created(struct client **created)
{
	struct client *client = *created;

	if (smtp_begin_session(client->raw_mail_user, client->conn, "lmtp_command_finished",
			       &lmtp_events)) {
		i_zero(&session);
		session.super = client->v;
		client->v.cmd_data = cmd_data;
		client->v.local_deliver = local_deliver;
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
