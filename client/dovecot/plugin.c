/* The `throttle` plugin: it forwards events to throttled, sleeps as told and marks the replies.

   One file for each service, and events.c, notice an event; report.c matches it against the
   daemon's rules; link.c asks the daemon; delay.c sleeps. gate.c and transfer.c slow a long
   download or upload while it runs. */

#include "lib.h"
#include "mail-user.h"
#include "master-service.h"

#include "delay.h"
#include "events.h"
#include "link.h"
#include "plugin.h"
#include "socket-path.h"
#include "transfer.h"

EXPORTED void throttle_plugin_init(struct module *module);
EXPORTED void throttle_plugin_deinit(void);
EXPORTED const char *throttle_plugin_version = DOVECOT_ABI_VERSION;

/* throttlectl looks for this text in the installed file. */
EXPORTED const char throttle_plugin_built_for[] = "throttle plugin for ABI " DOVECOT_ABI_VERSION;

static struct module *this_module;
static bool started, limit_logged;

bool plugin_is_enabled_for(struct mail_user *user)
{
	return mail_user_is_plugin_loaded(user, this_module);
}

bool plugin_begin_session(struct mail_user *user, const struct service_events *events,
			  const struct waiter *waiter)
{
	unsigned int client_limit = master_service_get_client_limit(master_service);

	/* Also with too many clients: the hello lets `throttlectl doctor` see the mistake. */
	link_open(socket_path_for(user));
	if (client_limit > 1) {
		if (!limit_logged) {
			i_error("throttle: service %s has client_limit = %u, and a delay would hold up "
				"all its clients. Nothing is throttled until you set client_limit = 1",
				master_service_get_name(master_service), client_limit);
		}
		limit_logged = TRUE;
		return FALSE;
	}
	if (!started)
		delay_init();
	started = TRUE;
	delay_new_session(waiter);
	transfer_new_session();
	events_start(events);
	return TRUE;
}

void throttle_plugin_init(struct module *module)
{
	this_module = module;
	throttle_imap_init(module);
	throttle_pop3_init();
	throttle_lmtp_init();
	throttle_submission_init();
	throttle_lda_init(module);
}

void throttle_plugin_deinit(void)
{
	throttle_lda_deinit();
	throttle_submission_deinit();
	throttle_lmtp_deinit();
	throttle_pop3_deinit();
	throttle_imap_deinit();
	if (started) {
		events_stop();
		delay_deinit();
	}
	started = FALSE;
	link_close();
}
