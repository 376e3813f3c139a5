#define _GNU_SOURCE /* POLLRDHUP */
#include "lib.h"
#include "ioloop.h"
#include "lib-signals.h"
#include "master-interface.h"
#include "master-service-private.h"

#include "clock.h"
#include "delay.h"
#include "wire.h"

#include <poll.h>
#include <sys/socket.h>

#ifndef POLLRDHUP
#define POLLRDHUP 0 /* Then only a failed write shows a hang-up. */
#endif

/* Bounds the wait after a signal that arrives just before poll(). */
#define SLICE_MS 500
#define KEEP_ALIVE_MS 3000
/* How long a closed socket may take to answer a probe with a reset. */
#define PROBE_MS 500
#define LATE_CLOSE_MS 1000

static volatile sig_atomic_t terminating;
static uint64_t total_ms;

static struct {
	struct waiter waiter;
	unsigned int owed_ms, silent_ms;
	bool half_closed, gone;
} session;

/* Dovecot's own handler runs from the ioloop, which a sleep holds up. */
static void note_sigterm(const siginfo_t *info ATTR_UNUSED, void *context ATTR_UNUSED)
{
	terminating = 1;
}

void delay_init(void)
{
	lib_signals_set_handler(SIGTERM, 0, note_sigterm, NULL);
}

void delay_deinit(void)
{
	lib_signals_unset_handler(SIGTERM, note_sigterm, NULL);
}

void delay_new_session(const struct waiter *waiter)
{
	terminating = 0;
	i_zero(&session);
	session.waiter = *waiter;
}

static void keep_alive(void)
{
	session.silent_ms = 0;
	if (session.waiter.keep_alive != NULL)
		session.waiter.keep_alive();
}

/* Over TCP, a hang-up looks like a half-close until something is sent. Where the protocol has
   nothing to send, one urgent byte does: it is no part of the stream that the client reads. */
static void probe(void)
{
	struct sockaddr_storage address;
	socklen_t size = sizeof(address);

	if (session.waiter.keep_alive != NULL)
		keep_alive();
	else if (getsockname(session.waiter.fd, (struct sockaddr *)&address, &size) == 0 &&
		 address.ss_family != AF_UNIX)
		(void)send(session.waiter.fd, " ", 1, MSG_OOB | MSG_NOSIGNAL);
}

/* A half-close is late after `late_ms`. */
static unsigned int sleep_ms(unsigned int delay_ms, unsigned int late_ms)
{
	/* A master that stops or reloads sends no signal: it closes this pipe. */
	bool ends_with_master = master_service->die_with_master &&
		(master_service->flags & MASTER_SERVICE_FLAG_STANDALONE) == 0;
	struct pollfd watched[] = {
		{ .fd = ends_with_master ? MASTER_DEAD_FD : -1 },
		{ .fd = session.waiter.fd },
	}, *master = &watched[0], *client = &watched[1];
	int64_t start = monotonic_ms(), slept = 0, until = delay_ms;

	while (slept < until && terminating == 0 && !session.gone) {
		int64_t before = slept;

		client->events = session.half_closed ? 0 : POLLRDHUP;
		(void)poll(watched, N_ELEMENTS(watched), I_MIN(until - slept, SLICE_MS));
		slept = monotonic_ms() - start;
		session.silent_ms += slept - before;
		if (master->revents != 0) {
			terminating = 1;
		} else if ((client->revents & ~POLLRDHUP) != 0) {
			session.gone = TRUE;
		} else if (client->revents != 0) {
			session.half_closed = TRUE;
			session.gone = session.waiter.late_close_is_hangup && before >= late_ms;
			probe();
			until = I_MAX(until, slept + PROBE_MS);
		} else if (session.silent_ms >= KEEP_ALIVE_MS) {
			keep_alive();
		}
	}
	io_loop_time_refresh();
	if (session.waiter.restart_idle_timers != NULL)
		session.waiter.restart_idle_timers();
	return I_MIN(slept, delay_ms);
}

void delay_owe(unsigned int delay_ms)
{
	session.owed_ms = I_MIN(session.owed_ms + delay_ms, WIRE_MAX_DELAY_MS);
}

unsigned int delay_owed_ms(void)
{
	return terminating != 0 || session.gone ? 0 : session.owed_ms;
}

void delay_forgive(void)
{
	session.owed_ms = 0;
}

unsigned int delay_pay_up_to(unsigned int limit_ms)
{
	unsigned int due = I_MIN(delay_owed_ms(), limit_ms);

	if (due == 0)
		return 0;
	session.owed_ms -= due;

	unsigned int slept = sleep_ms(due, LATE_CLOSE_MS);
	total_ms += slept;
	return slept;
}

unsigned int delay_pay(void)
{
	return delay_pay_up_to(WIRE_MAX_DELAY_MS);
}

void delay_linger(unsigned int linger_ms)
{
	(void)sleep_ms(linger_ms, 0);
}

bool delay_client_is_gone(void)
{
	return session.gone;
}

bool delay_process_is_ending(void)
{
	return terminating != 0;
}

uint64_t delay_total_ms(void)
{
	return total_ms;
}

void delay_mark(struct event *event, unsigned int delay_ms)
{
	if (delay_ms > 0)
		event_add_int(event, "throttled", delay_ms);
}
