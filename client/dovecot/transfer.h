/* Reports an IMAP or POP3 command in parts: a look before it runs, instalments of its bytes while
   it runs, and the rest at its end. Every delay that results is owed (delay.h). */
#ifndef THROTTLE_TRANSFER_H
#define THROTTLE_TRANSFER_H

#include "fields.h"

enum direction { INBOUND, OUTBOUND };

struct transfer {
	const char *name;
	struct event *event;
	/* The bytes between two reports; 0 if no rule can slow the command while it runs. */
	uint64_t instalment;
	uint64_t unreported, reported[2];
	/* What the look made it wait, which its one report need not repeat. */
	unsigned int credit_ms;
	/* The sum of its own delays, without those of the events within it. */
	unsigned int delay_ms;
};

void transfer_new_session(void);
/* `mailbox` may be NULL. */
void transfer_look(struct transfer *transfer, const char *mailbox);
/* The bytes that may pass until the next instalment. */
size_t transfer_room(const struct transfer *transfer);
void transfer_count(struct transfer *transfer, enum direction direction, uint64_t bytes);
/* The subject has the command's total bytes. */
void transfer_finish(struct transfer *transfer, const struct subject *subject);

#endif
