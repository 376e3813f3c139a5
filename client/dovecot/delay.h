/* Sleeping, in a way that does not keep the process from ending. */
#ifndef THROTTLE_DELAY_H
#define THROTTLE_DELAY_H

void delay_init(void);
void delay_deinit(void);
/* Forgets a SIGTERM that Dovecot chose to survive. `after_sleep` may be NULL. */
void delay_new_session(void (*after_sleep)(void));

/* Sleeps, and sets `throttled` on the event. Returns early once the process is told to end. */
void delay_event(struct event *event, unsigned int delay_ms);
/* All the milliseconds that this process has slept. */
uint64_t delay_total_ms(void);

#endif
