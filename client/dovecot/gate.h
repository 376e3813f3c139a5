/* Slows the bytes of one command as they pass, by standing in for its stream's own functions.
   A command that no rule can slow never meets the gate, and keeps its sendfile(). */
#ifndef THROTTLE_GATE_H
#define THROTTLE_GATE_H

#include "transfer.h"

struct mail_user;

/* `before_reply` runs before the first byte, and what it makes owed is slept before that byte.
   Without it, the reply may have begun already. */
void gate_output(struct ostream *output, struct transfer *transfer, struct mail_user *user,
		 void (*before_reply)(void));
void gate_input(struct istream *input, struct transfer *transfer, struct mail_user *user);
/* Sends what was held back, and gives the stream its functions again. Does nothing without a gate. */
void gate_remove(void);

bool gate_is_on_output(void);
/* Whether bytes wait for a mailbox to be unlocked. */
bool gate_is_holding(void);

#endif
