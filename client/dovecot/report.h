/* Asks the daemon about an event, if its rules want to hear of it. */
#ifndef THROTTLE_REPORT_H
#define THROTTLE_REPORT_H

#include "fields.h"

/* Returns the delay in milliseconds, which the caller may sleep. Uses the data stack. */
unsigned int report_event(const struct subject *subject);

#endif
