/* Asks the daemon about an event, if its rules want to hear of it. All of this uses the data stack. */
#ifndef THROTTLE_REPORT_H
#define THROTTLE_REPORT_H

#include "fields.h"
#include "link.h"

/* Returns the delay in milliseconds. */
unsigned int report_event(const struct subject *subject);

bool report_is_watched(const char *event_name);

/* `part` is one of those in docs/protocol.md. Every event with parts has a "look". */
bool report_has_part(const char *event_name, const char *part);
struct verdict report_part(const struct subject *subject, const char *part);

/* A message is reported before it is stored, so that it can wait first. */
enum reported { REPORTED_NOTHING, REPORTED_BEFORE, REPORTED_ALL };

/* Each returns the delay in milliseconds. Together they charge every throttle once. */
unsigned int report_before(const struct subject *subject, enum reported *reported_r);
unsigned int report_after(const struct subject *subject, enum reported reported);

#endif
