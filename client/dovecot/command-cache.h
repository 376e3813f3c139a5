/* Most IMAP commands match no rule, and their name and user alone show it. Remembering that keeps
   their cost the same however many rules there are. */
#ifndef THROTTLE_COMMAND_CACHE_H
#define THROTTLE_COMMAND_CACHE_H

/* Forgets everything: the user has changed. */
void command_cache_clear(void);
/* Whether a rule could want this event of a command that the client spelled as `input_name`. */
bool command_may_match(const char *event_name, struct event *event, const char *input_name);

#endif
