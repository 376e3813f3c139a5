#include "lib.h"

#include "clock.h"
#include "delay.h"
#include "report.h"
#include "transfer.h"

/* For when the daemon names no size: a rule may match once the arguments are known, and a daemon
   that is away may come back. */
#define FIRST_INSTALMENT (64 * 1024)
#define LATER_INSTALMENT (1024 * 1024)
/* A look that finds nothing stands this long, or a run of commands would ask twice for each. */
#define ALL_CLEAR_MS 100

static struct all_clear {
	char command[16];
	int64_t until;
} all_clear[8];

static const char *const byte_fields[] = {
	[INBOUND] = "net_in_bytes",
	[OUTBOUND] = "net_out_bytes",
};

void transfer_new_session(void)
{
	i_zero(&all_clear);
}

/* The command's entry, or else the oldest, made over to it. */
static struct all_clear *all_clear_for(const struct subject *subject)
{
	struct value name = fields_get(subject, "cmd_name");
	const char *command = name.type == VALUE_TEXT ? name.text : "";
	struct all_clear *oldest = &all_clear[0];

	for (unsigned int i = 0; i < N_ELEMENTS(all_clear); i++) {
		if (strcmp(all_clear[i].command, command) == 0)
			return &all_clear[i];
		if (all_clear[i].until < oldest->until)
			oldest = &all_clear[i];
	}
	i_zero(oldest);
	(void)i_strocpy(oldest->command, command, sizeof(oldest->command));
	return oldest;
}

static void owe(struct transfer *transfer, unsigned int delay_ms)
{
	/* The delay may have come with a block. */
	if (delay_ms > 0)
		i_zero(&all_clear);
	transfer->delay_ms += delay_ms;
	delay_owe(delay_ms);
}

void transfer_look(struct transfer *transfer, const char *mailbox)
{
	const struct field extra[] = {
		{ byte_fields[INBOUND], INTEGER_VALUE(1) },
		{ byte_fields[OUTBOUND], INTEGER_VALUE(1) },
		{ "message_count", INTEGER_VALUE(1) },
		{ "mailbox", TEXT_VALUE(mailbox) },
	};
	const struct subject subject = {
		transfer->name, transfer->event, LOG_TYPE_DEBUG,
		extra, N_ELEMENTS(extra) - (mailbox == NULL)
	};
	struct all_clear *clear = all_clear_for(&subject);
	struct verdict verdict = { 0, 0 };
	int64_t now = monotonic_ms();

	if (now >= clear->until) {
		verdict = report_part(&subject, "look");
		clear->until = verdict.instalment == 0 ? now + ALL_CLEAR_MS : 0;
	}
	owe(transfer, verdict.delay_ms);
	transfer->credit_ms = verdict.delay_ms;
	if (report_has_part(transfer->name, "instalment"))
		transfer->instalment = verdict.instalment != 0 ? verdict.instalment : FIRST_INSTALMENT;
}

size_t transfer_room(const struct transfer *transfer)
{
	return transfer->instalment == 0 ? SIZE_MAX : transfer->instalment - transfer->unreported;
}

static struct verdict report_bytes(struct subject subject, const uint64_t bytes[2])
{
	const struct field extra[] = {
		{ byte_fields[INBOUND], INTEGER_VALUE(bytes[INBOUND]) },
		{ byte_fields[OUTBOUND], INTEGER_VALUE(bytes[OUTBOUND]) },
	};

	subject.extra = extra;
	subject.extra_count = N_ELEMENTS(extra);
	return report_part(&subject, "instalment");
}

void transfer_count(struct transfer *transfer, enum direction direction, uint64_t bytes)
{
	if (transfer->instalment == 0 || (transfer->unreported += bytes) < transfer->instalment)
		return;

	const struct subject subject = { transfer->name, transfer->event, LOG_TYPE_DEBUG, NULL, 0 };
	uint64_t due[2] = { 0, 0 };
	struct verdict verdict;

	due[direction] = transfer->unreported;
	transfer->reported[direction] += transfer->unreported;
	transfer->unreported = 0;
	T_BEGIN {
		verdict = report_bytes(subject, due);
	} T_END;
	transfer->instalment = verdict.instalment != 0 ? verdict.instalment : LATER_INSTALMENT;
	owe(transfer, verdict.delay_ms);
}

void transfer_finish(struct transfer *transfer, const struct subject *subject)
{
	uint64_t due[2];

	if (transfer->reported[INBOUND] + transfer->reported[OUTBOUND] == 0) {
		unsigned int delay_ms = report_event(subject);

		owe(transfer, delay_ms - I_MIN(delay_ms, transfer->credit_ms));
		return;
	}
	for (unsigned int i = 0; i < N_ELEMENTS(due); i++) {
		uint64_t total = fields_get(subject, byte_fields[i]).integer;

		due[i] = total - I_MIN(total, transfer->reported[i]);
	}
	owe(transfer, report_bytes(*subject, due).delay_ms);
	owe(transfer, report_part(subject, "rest").delay_ms);
}
