/* What the plugin needs to know of the user's mailboxes. */
#ifndef THROTTLE_MAILBOXES_H
#define THROTTLE_MAILBOXES_H

struct mail_user;
struct module;

/* Whether a sleep would hold up deliveries and other sessions. Only mbox stays locked while mail is
   read or received; the other formats lock to sync and to commit, where the plugin never sleeps. */
bool mailboxes_hold_lock(struct mail_user *user);

void mailboxes_start_counting(struct module *plugin);
void mailboxes_stop_counting(void);
/* All the messages that this process has appended, copied or moved since. */
uint64_t mailboxes_saved_count(void);

#endif
