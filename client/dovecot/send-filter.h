/* Dovecot sends a debug-level event only if the global send filter matches it. That filter belongs
   to the stats client, so ours is merged with it, again whenever the stats client replaces it. */
#ifndef THROTTLE_SEND_FILTER_H
#define THROTTLE_SEND_FILTER_H

/* Adds a query to the stats client's, in place of the one added before. "" adds nothing. */
void send_filter_set(const char *query);
/* Cheap, unless the stats client has replaced the filter. */
void send_filter_repair(void);

#endif
