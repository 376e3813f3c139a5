/* Sleeping, in a way that outlasts neither the client nor an order to end.

   A delay is first owed, because it may arise where a sleep would do harm. The service pays it at
   the next place where it holds no lock. */
#ifndef THROTTLE_DELAY_H
#define THROTTLE_DELAY_H

/* The client that is kept waiting. */
struct waiter {
	int fd; /* -1 if there is none to watch */
	/* Sends something that the client ignores. NULL if the protocol has no such thing. */
	void (*keep_alive)(void);
	/* Dovecot would take a long run of sleeps for a silent client. May be NULL. */
	void (*restart_idle_timers)(void);
	/* A load balancer passes on a hang-up as a half-close. If mistaking the two could store a
	   message twice, a half-close in the middle of a sleep counts as a hang-up. */
	bool late_close_is_hangup;
};

void delay_init(void);
void delay_deinit(void);
/* Also forgets a SIGTERM that Dovecot chose to survive. */
void delay_new_session(const struct waiter *waiter);

/* Adds to what is owed, up to the longest sleep. */
void delay_owe(unsigned int delay_ms);
unsigned int delay_owed_ms(void);
void delay_forgive(void);
/* Sleeps off what is owed, or that much of it. Returns the milliseconds slept. */
unsigned int delay_pay(void);
unsigned int delay_pay_up_to(unsigned int limit_ms);
/* Sleeps a little, outside all accounts, to see whether the client is just giving up. */
void delay_linger(unsigned int linger_ms);

/* Once either is true, nothing sleeps any more. */
bool delay_client_is_gone(void);
bool delay_process_is_ending(void);

/* All the milliseconds that this process has slept. */
uint64_t delay_total_ms(void);
/* Shows a delay to Dovecot's metrics. */
void delay_mark(struct event *event, unsigned int delay_ms);

#define HANGUP_REASON "Connection closed while throttled"

#endif
