/* What LMTP and submission share. Dovecot's smtp_server_command_finished is reported under the
   service's own name too, in which a message is one DATA command however it was sent.

   A message waits before it is stored or relayed. Once it has been, its reply is never held: the
   sender might give up, and send it again. Any other command waits just before its reply. */
#ifndef THROTTLE_SMTP_H
#define THROTTLE_SMTP_H

#include "events.h"

#define SMTP_COMMAND_STARTED "smtp_server_command_started"
#define SMTP_COMMAND_FINISHED "smtp_server_command_finished"
#define SMTP_NOT_TAKEN "The delivery was interrupted, try again later"

struct smtp_server_cmd_ctx;
struct smtp_server_connection;

bool smtp_begin_session(struct mail_user *user, struct smtp_server_connection *connection,
			const char *command_event, const struct service_events *events);
void smtp_end_session(void);
/* For `service_events.take`. */
bool smtp_take_event(const struct subject *subject);

/* Reports a message that has arrived whole. Its delay is owed. */
void smtp_report_message(struct smtp_server_cmd_ctx *cmd, uoff_t size);
/* Sleeps what is owed, within the longest sleep for the whole message. FALSE if the sender is gone. */
bool smtp_hold_message(void);

#endif
