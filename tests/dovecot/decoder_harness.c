/* Runs the plugin's reply decoder alone. Each input line is a frame in hex; each output line says
   what became of it. Rules are matched against a fixed event. */

#include "wire.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static struct value look_up(const void *context, const char *name)
{
	static const char *const list[] = { "Ab", "", "bab", NULL };

	(void)context;
	if (strcmp(name, "text") == 0)
		return TEXT_VALUE("aBaab");
	if (strcmp(name, "empty") == 0)
		return TEXT_VALUE("");
	if (strcmp(name, "integer") == 0)
		return INTEGER_VALUE(-101);
	if (strcmp(name, "list") == 0)
		return (struct value){ .type = VALUE_LIST, .list = list };
	return (struct value){ .type = VALUE_MISSING };
}

static unsigned char digit(char hex)
{
	return hex <= '9' ? hex - '0' : hex - 'a' + 10;
}

static void decode(const unsigned char *data, size_t size)
{
	struct reply reply;

	wire_decode(data, size, &reply);
	switch (reply.kind) {
	case REPLY_INCOMPLETE:
		puts("incomplete");
		break;
	case REPLY_UNREADABLE:
		puts("unreadable");
		break;
	case REPLY_UNKNOWN:
		puts("unknown");
		break;
	case REPLY_RULES:
		puts(rules_want(reply.rules, "abab", look_up, NULL) ? "wanted" : "unwanted");
		rules_free(reply.rules);
		break;
	case REPLY_DECISION:
		printf("decision %u %u\n", reply.id, reply.delay_ms);
		break;
	case REPLY_REFUSAL:
	case REPLY_GOODBYE:
		printf("error %s\n", reply.error);
		break;
	}
}

int main(void)
{
	char *line = NULL;
	size_t capacity = 0;
	ssize_t length;

	while ((length = getline(&line, &capacity, stdin)) > 0) {
		/* Exactly this size, so that a read past the end is caught. */
		size_t size = (length - 1) / 2;
		unsigned char *data = malloc(size);

		for (size_t i = 0; i < size; i++)
			data[i] = digit(line[2 * i]) << 4 | digit(line[2 * i + 1]);
		decode(data, size);
		free(data);
	}
	free(line);
	return 0;
}
