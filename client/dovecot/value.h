/* A field of an event, in terms that need nothing from Dovecot. */
#ifndef THROTTLE_VALUE_H
#define THROTTLE_VALUE_H

#include <stdint.h>

enum value_type {
	VALUE_MISSING,
	VALUE_UNKNOWN, /* could be anything: for asking about many events at once */
	VALUE_TEXT,
	VALUE_INTEGER,
	VALUE_FLOAT,
	VALUE_LIST,
};

struct value {
	enum value_type type;
	union {
		const char *text;
		int64_t integer;
		double real;
		const char *const *list; /* NULL-terminated */
	};
};

struct field {
	const char *name;
	struct value value;
};

#define TEXT_VALUE(x) ((struct value){ .type = VALUE_TEXT, .text = (x) })
#define INTEGER_VALUE(x) ((struct value){ .type = VALUE_INTEGER, .integer = (x) })

#endif
