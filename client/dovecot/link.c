#include "lib.h"
#include "buffer.h"
#include "ioloop.h"
#include "master-service.h"
#include "net.h"

#include "clock.h"
#include "link.h"
#include "wire.h"

#include <poll.h>
#include <stdio.h>
#include <unistd.h>

#define TIMEOUT_MS 250
#define FIRST_RETRY_MS 500
#define LAST_RETRY_MS 5000

static struct {
	char *path;
	int fd;
	buffer_t *input;
	struct rules *rules;
	unsigned int rules_serial;
	uint32_t last_id;

	time_t looked_at;
	int64_t connected_at, retry_at;
	unsigned int retry_ms; /* 0 unless there is an outage, which has been logged */
	bool refusal_logged;
	char error[256];
} peer = { .fd = -1 };

static bool ATTR_FORMAT(1, 2) fail(const char *format, ...)
{
	va_list args;

	va_start(args, format);
	vsnprintf(peer.error, sizeof(peer.error), format, args);
	va_end(args);
	return FALSE;
}

static void set_rules(struct rules *rules)
{
	rules_free(peer.rules);
	peer.rules = rules;
	peer.rules_serial++;
}

static void disconnect(void)
{
	i_close_fd(&peer.fd);
	buffer_free(&peer.input);
	set_rules(NULL);
}

static void back_off(void)
{
	disconnect();
	if (peer.retry_ms == 0)
		i_error("throttle: %s: %s; going on unthrottled", peer.path, peer.error);
	peer.retry_ms = I_MIN(I_MAX(2 * peer.retry_ms, FIRST_RETRY_MS), LAST_RETRY_MS);
	peer.retry_at = monotonic_ms() + peer.retry_ms;
}

/* A hello alone ends no outage: the daemon may greet and then hang again. */
static void end_outage(void)
{
	if (peer.retry_ms != 0)
		i_info("throttle: %s: the daemon is back", peer.path);
	peer.retry_ms = 0;
}

static bool wait_for(short condition, int64_t deadline)
{
	struct pollfd waiting = { .fd = peer.fd, .events = condition };
	int64_t left;

	while ((left = deadline - monotonic_ms()) > 0) {
		if (poll(&waiting, 1, left) > 0)
			return TRUE;
	}
	return fail("no answer within %d ms", TIMEOUT_MS);
}

static bool send_frame(struct frame frame, int64_t deadline)
{
	while (frame.size > 0) {
		ssize_t sent = send(peer.fd, frame.data, frame.size, MSG_NOSIGNAL);

		if (sent >= 0) {
			frame.data += sent;
			frame.size -= sent;
		} else if (errno != EAGAIN && errno != EINTR) {
			return fail("send() failed: %m");
		} else if (!wait_for(POLLOUT, deadline)) {
			return FALSE;
		}
	}
	return TRUE;
}

/* Returns 1 after input, 0 if there is none, and -1 if the connection has ended. */
static int read_input(void)
{
	unsigned char chunk[8192];
	ssize_t size = recv(peer.fd, chunk, sizeof(chunk), 0);

	if (size > 0) {
		buffer_append(peer.input, chunk, size);
		return 1;
	}
	if (size == 0)
		fail("the daemon closed the connection");
	else if (errno == EAGAIN || errno == EINTR)
		return 0;
	else
		fail("recv() failed: %m");
	return -1;
}

/* Takes in the buffered frames, up to the answer to a report if `answer_r` awaits one. */
static bool handle_input(struct reply *answer_r)
{
	for (;;) {
		struct reply reply;

		wire_decode(peer.input->data, peer.input->used, &reply);
		switch (reply.kind) {
		case REPLY_INCOMPLETE:
			return TRUE;
		case REPLY_UNREADABLE:
			return fail("unreadable reply");
		case REPLY_GOODBYE:
			return fail("the daemon says: %s", reply.error);
		case REPLY_UNKNOWN:
			break;
		case REPLY_RULES:
			set_rules(reply.rules);
			break;
		case REPLY_DECISION:
		case REPLY_REFUSAL:
			if (answer_r == NULL || reply.id != peer.last_id)
				return fail("reply to a request that was not made");
			*answer_r = reply;
			answer_r = NULL;
			break;
		}
		buffer_delete(peer.input, 0, reply.size);
	}
}

static bool receive(struct reply *answer_r, int64_t deadline)
{
	return wait_for(POLLIN, deadline) && read_input() >= 0 && handle_input(answer_r);
}

static bool connect_and_greet(int64_t deadline)
{
	if ((peer.fd = net_connect_unix(peer.path)) < 0) {
		bool is_lda = strcmp(master_service_get_name(master_service), "lda") == 0;

		return fail("cannot connect: %m%s", errno != EACCES ? "" :
			    is_lda ? " (give the socket the group that dovecot-lda runs with)" :
			    " (add the socket's group to the service's extra_groups)");
	}
	fd_close_on_exec(peer.fd, TRUE);
	peer.input = buffer_create_dynamic(default_pool, 256);
	peer.connected_at = monotonic_ms();
	peer.refusal_logged = FALSE;

	const struct field info[] = {
		{ "client", TEXT_VALUE("dovecot") },
		{ "service", TEXT_VALUE(master_service_get_name(master_service)) },
		{ "dovecot_version", TEXT_VALUE(DOVECOT_VERSION) },
		{ "client_limit",
		  TEXT_VALUE(dec2str(master_service_get_client_limit(master_service))) },
	};
	bool ok = send_frame(wire_hello(info, N_ELEMENTS(info)), deadline);
	while (ok && peer.rules == NULL)
		ok = receive(NULL, deadline);
	return ok;
}

/* Reads what the daemon sent unasked. If it has hung up meanwhile, that is no outage yet: it may
   have been restarted long ago. */
static bool catch_up(int64_t deadline)
{
	int result;

	while ((result = read_input()) > 0) {
		if (!handle_input(NULL))
			return FALSE;
		if (monotonic_ms() >= deadline)
			return fail("endless reply");
	}
	if (result < 0)
		disconnect();
	return TRUE;
}

static void refresh(int64_t now)
{
	int64_t deadline = now + TIMEOUT_MS;

	peer.looked_at = ioloop_time;
	if (peer.fd != -1 && !catch_up(deadline))
		back_off();
	else if (peer.fd == -1 && now >= peer.retry_at && !connect_and_greet(deadline))
		back_off();
	else if (peer.fd != -1 && now - peer.connected_at > LAST_RETRY_MS)
		end_outage();
}

const struct rules *link_rules(void)
{
	if (peer.path != NULL && (peer.fd == -1 || peer.looked_at != ioloop_time)) T_BEGIN {
		refresh(monotonic_ms());
	} T_END;
	return peer.rules;
}

unsigned int link_rules_serial(void)
{
	return peer.rules_serial;
}

struct verdict link_report(link_collect_t *collect, const void *context, const char *part)
{
	const struct verdict none = { 0, 0 };
	int64_t now = monotonic_ms(), deadline = now + TIMEOUT_MS;
	struct reply answer = { .kind = REPLY_INCOMPLETE };
	unsigned int count;

	/* A report that is sent to a daemon that has gone could not be sent again. */
	refresh(now);

	const struct field *fields = peer.rules == NULL ? NULL : collect(peer.rules, context, &count);
	if (fields == NULL)
		return none;

	bool ok = send_frame(wire_report(++peer.last_id, fields, count, part), deadline);
	while (ok && answer.kind == REPLY_INCOMPLETE)
		ok = receive(&answer, deadline);
	if (!ok) {
		back_off();
		return none;
	}
	end_outage();
	if (answer.kind == REPLY_REFUSAL && !peer.refusal_logged) {
		i_error("throttle: %s: the daemon refused a report: %s", peer.path, answer.error);
		peer.refusal_logged = TRUE;
	}
	return (struct verdict){ answer.delay_ms, answer.instalment };
}

void link_open(const char *socket_path)
{
	if (null_strcmp(peer.path, socket_path) != 0) {
		link_close();
		peer.path = i_strdup(socket_path);
	}
	refresh(monotonic_ms());
}

void link_close(void)
{
	disconnect();
	i_free(peer.path);
	peer.retry_at = 0;
	peer.retry_ms = 0;
}
