/* A load generator: many connections, each with one request in flight.
 *
 *   load ADDRESS FRAMING CONNECTIONS USERS SECONDS REQUESTS HELLO REQUEST EXPECTED
 *
 * ADDRESS is a unix socket's path or a loopback port. FRAMING says where a reply ends: "blank" at a
 * blank line, "line" at a line's end, "length" after a 4-byte length and that many bytes. HELLO and
 * REQUEST are files. In a request, each run of seven '@' becomes the user's number, and each run of
 * twelve '#' a number that no other request has. Users take turns in a scattered order, so that
 * USERS requests meet each of them once. Replies that lack the text EXPECTED are counted apart.
 *
 * It stops asking after SECONDS, REQUESTS or SIGTERM, awaits the open replies, and prints JSON. */

#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#define MAX_MESSAGE 2048
#define MAX_MARKS 16
#define TICKS_PER_SECOND 100000
#define MAX_TICKS (30 * TICKS_PER_SECOND)
#define SCATTERING_PRIME 7368787

struct connection {
	int fd;
	double asked_at;
	size_t length;
	char reply[MAX_MESSAGE];
};

struct marks {
	int width, count;
	char *at[MAX_MARKS];
};

static char request[MAX_MESSAGE];
static size_t request_length;
static struct marks user_marks, id_marks;
static uint32_t latencies[MAX_TICKS + 1];
static uint64_t asked, users, first_id;
static volatile sig_atomic_t stopping;

static void on_signal(int number)
{
	stopping = number;
}

static double seconds_on(clockid_t clock)
{
	struct timespec time;
	clock_gettime(clock, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

static size_t read_file(const char *path, char *buffer)
{
	FILE *file = fopen(path, "rb");
	if (file == NULL)
		err(1, "%s", path);
	size_t length = fread(buffer, 1, MAX_MESSAGE, file);
	fclose(file);
	return length;
}

static struct marks find_marks(const char *run)
{
	struct marks marks = {.width = strlen(run)};
	char *at = request, *end = request + request_length;
	while (marks.count < MAX_MARKS && (at = memmem(at, end - at, run, marks.width)) != NULL) {
		marks.at[marks.count++] = at;
		at += marks.width;
	}
	return marks;
}

static void fill_marks(const struct marks *marks, uint64_t number)
{
	for (int digit = marks->width - 1; digit >= 0; digit--, number /= 10)
		for (int mark = 0; mark < marks->count; mark++)
			marks->at[mark][digit] = '0' + number % 10;
}

static int connect_to(const char *address)
{
	struct sockaddr_un path = {.sun_family = AF_UNIX};
	struct sockaddr_in port = {.sin_family = AF_INET, .sin_port = htons(atoi(address))};
	int is_path = address[0] == '/';
	int fd = socket(is_path ? AF_UNIX : AF_INET, SOCK_STREAM, 0);

	snprintf(path.sun_path, sizeof(path.sun_path), "%s", address);
	port.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
	if (fd < 0 || connect(fd, is_path ? (struct sockaddr *)&path : (struct sockaddr *)&port,
			      is_path ? sizeof(path) : sizeof(port)) < 0)
		err(1, "cannot connect to %s", address);
	return fd;
}

static int is_whole(const char *framing, const char *reply, size_t length)
{
	uint32_t declared;

	if (strcmp(framing, "blank") == 0)
		return length >= 2 && memcmp(reply + length - 2, "\n\n", 2) == 0;
	if (strcmp(framing, "line") == 0)
		return reply[length - 1] == '\n';
	memcpy(&declared, reply, sizeof(declared));
	return length >= 4 && length - 4 >= ntohl(declared);
}

static void greet(int fd, const char *hello, size_t length)
{
	static char rules[1 << 20];
	size_t received = 0;

	if (send(fd, hello, length, MSG_NOSIGNAL) != (ssize_t)length)
		err(1, "cannot send the hello");
	do {
		ssize_t got = recv(fd, rules + received, sizeof(rules) - received, 0);
		if (got <= 0)
			errx(1, "the hello was not answered");
		received += got;
	} while (!is_whole("length", rules, received));
}

static int ask(struct connection *connection)
{
	fill_marks(&user_marks, asked * SCATTERING_PRIME % users);
	fill_marks(&id_marks, first_id + asked++);
	connection->length = 0;
	connection->asked_at = seconds_on(CLOCK_MONOTONIC);
	return send(connection->fd, request, request_length, MSG_NOSIGNAL) > 0;
}

static double percentile_ms(uint64_t replies, double share)
{
	uint64_t seen = latencies[0];
	int tick = 0;
	while (seen < share * replies)
		seen += latencies[++tick];
	return (tick + 1) * 1000.0 / TICKS_PER_SECOND;
}

int main(int argc, char **argv)
{
	if (argc != 10)
		errx(2, "see the head of load.c for the arguments");
	const char *framing = argv[2], *expected = argv[9];
	int count = atoi(argv[3]), waiting = 0, poller = epoll_create1(0);
	uint64_t most_requests = atoll(argv[6]), replies = 0, unexpected = 0, lost = 0;
	struct connection *connections = calloc(count, sizeof(*connections));
	char hello[MAX_MESSAGE];
	size_t hello_length = read_file(argv[7], hello);

	signal(SIGTERM, on_signal);
	users = atoll(argv[4]);
	first_id = seconds_on(CLOCK_MONOTONIC) * 1e6;
	request_length = read_file(argv[8], request);
	user_marks = find_marks("@@@@@@@");
	id_marks = find_marks("############");
	for (int n = 0; n < count; n++) {
		struct epoll_event event = {.events = EPOLLIN, .data.ptr = &connections[n]};
		connections[n].fd = connect_to(argv[1]);
		if (hello_length > 0)
			greet(connections[n].fd, hello, hello_length);
		epoll_ctl(poller, EPOLL_CTL_ADD, connections[n].fd, &event);
	}

	double started = seconds_on(CLOCK_MONOTONIC), deadline = started + atof(argv[5]);
	double cpu_before = seconds_on(CLOCK_PROCESS_CPUTIME_ID);
	for (int n = 0; n < count; n++)
		waiting += ask(&connections[n]);
	while (waiting > 0) {
		struct epoll_event events[256];
		int ready = epoll_wait(poller, events, 256, 30000);
		if (ready == 0)
			errx(1, "no reply for 30 s");
		for (int n = 0; n < ready; n++) {
			struct connection *c = events[n].data.ptr;
			ssize_t got = recv(c->fd, c->reply + c->length, MAX_MESSAGE - c->length, 0);
			if (got > 0 && !is_whole(framing, c->reply, c->length += got))
				continue;
			if (got > 0) {
				double now = seconds_on(CLOCK_MONOTONIC);
				double ticks = (now - c->asked_at) * TICKS_PER_SECOND;
				latencies[ticks < MAX_TICKS ? (int)ticks : MAX_TICKS]++;
				replies++;
				unexpected += !memmem(c->reply, c->length, expected, strlen(expected));
				if (!stopping && now < deadline && asked < most_requests && ask(c))
					continue;
			}
			lost += got <= 0;
			close(c->fd);
			waiting--;
		}
	}

	double elapsed = seconds_on(CLOCK_MONOTONIC) - started;
	printf("{\"replies\": %llu, \"unexpected\": %llu, \"lost\": %llu, \"rate\": %.1f, "
	       "\"p99_ms\": %.2f, \"p999_ms\": %.2f, \"max_ms\": %.2f, \"busy\": %.2f}\n",
	       (unsigned long long)replies, (unsigned long long)unexpected, (unsigned long long)lost,
	       replies / elapsed, percentile_ms(replies, 0.99), percentile_ms(replies, 0.999),
	       percentile_ms(replies, 1),
	       (seconds_on(CLOCK_PROCESS_CPUTIME_ID) - cpu_before) / elapsed);
	free(connections);
	return 0;
}
