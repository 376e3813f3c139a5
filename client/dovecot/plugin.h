#ifndef THROTTLE_PLUGIN_H
#define THROTTLE_PLUGIN_H

#define DOVECOT_AT_LEAST(major, minor, micro) \
	(DOVECOT_VERSION_MAJOR * 1000000 + DOVECOT_VERSION_MINOR * 1000 + DOVECOT_VERSION_MICRO >= \
	 (major) * 1000000 + (minor) * 1000 + (micro))
#define DOVECOT_2_4 DOVECOT_AT_LEAST(2, 4, 0)
#if !DOVECOT_AT_LEAST(2, 3, 19)
#error "The throttle plugin needs Dovecot 2.3.19 or later"
#endif

/* Everything else is hidden, since Dovecot's modules share one namespace. */
#define EXPORTED __attribute__((visibility("default")))

struct mail_user;
struct module;
struct service_events;
struct waiter;

/* Connects for a new client, with the user's settings. Returns FALSE if this process must not
   throttle. Otherwise the client is the only one, so the services keep its state in statics. */
bool plugin_begin_session(struct mail_user *user, const struct service_events *events,
			  const struct waiter *waiter);
bool plugin_is_enabled_for(struct mail_user *user);

/* Each pair does nothing outside its own service. The services' symbols are weak, so that the
   plugin loads in every Dovecot program. */
void throttle_imap_init(struct module *plugin);
void throttle_imap_deinit(void);
void throttle_pop3_init(void);
void throttle_pop3_deinit(void);
void throttle_lmtp_init(void);
void throttle_lmtp_deinit(void);
void throttle_submission_init(void);
void throttle_submission_deinit(void);
void throttle_lda_init(struct module *plugin);
void throttle_lda_deinit(void);

#endif
