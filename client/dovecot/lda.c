/* dovecot-lda, which makes one delivery and ends. */

#include "lib.h"
#include "mail-storage-hooks.h"
#include "mail-user.h"
#include "master-service.h"

#include "delay.h"
#include "events.h"
#include "plugin.h"
#include "report.h"

#include <sysexits.h>
#include <unistd.h>

#define DELIVERY_STARTED "mail_delivery_started"

static bool session_begun;
static enum reported reported;
static unsigned int slept_ms;

static void wait_before_delivery(const struct subject *started)
{
	struct subject finished = *started;
	pid_t caller = getppid();

	finished.name = DELIVERY_FINISHED;
	delay_owe(report_event(started));
	delay_owe(report_before(&finished, &reported));
	slept_ms = delay_pay();
	/* The caller still has the message, and will bring it again. */
	if (getppid() != caller || delay_process_is_ending())
		i_fatal_status(EX_TEMPFAIL, "throttle: message not stored: the wait was interrupted");
}

static bool take_event(const struct subject *subject)
{
	if (strcmp(subject->name, DELIVERY_STARTED) == 0) {
		wait_before_delivery(subject);
		return TRUE;
	}
	if (strcmp(subject->name, DELIVERY_FINISHED) != 0)
		return FALSE;
	delay_owe(report_after(subject, reported));
	delay_mark(subject->event, slept_ms + delay_pay());
	return TRUE;
}

static const struct service_events lda_events = {
	.always = { DELIVERY_STARTED, DELIVERY_FINISHED },
	.delivers_mail = TRUE,
	.take = take_event,
};

/* The first user is the recipient. */
static void user_created(struct mail_user *user)
{
	static const struct waiter nobody = { .fd = -1 };

	if (!session_begun)
		session_begun = plugin_begin_session(user, &lda_events, &nobody);
}

static const struct mail_storage_hooks hooks = { .mail_user_created = user_created };

static bool in_lda(void)
{
	return strcmp(master_service_get_name(master_service), "lda") == 0;
}

void throttle_lda_init(struct module *plugin)
{
	if (in_lda())
		mail_storage_hooks_add(plugin, &hooks);
}

void throttle_lda_deinit(void)
{
	if (in_lda())
		mail_storage_hooks_remove(&hooks);
}
