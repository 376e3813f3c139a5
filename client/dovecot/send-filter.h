/* Dovecot sends a debug-level event only if a global send filter matches it. Before 2.4.3 there is
   just one, the stats client's, so ours is merged with it, again whenever the client replaces it. */
#ifndef THROTTLE_SEND_FILTER_H
#define THROTTLE_SEND_FILTER_H

/* Adds a query to the stats client's, in place of the one added before. "" adds nothing. */
void send_filter_set(const char *query);
/* Cheap, unless the stats client has replaced the filter. */
void send_filter_repair(void);

#endif
