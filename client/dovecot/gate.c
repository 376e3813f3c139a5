#include "lib.h"
#include "buffer.h"
#include "istream-private.h"
#include "ostream-private.h"

#include "delay.h"
#include "gate.h"
#include "mailboxes.h"
#include "meter.h"

/* Inside a reply there is no place for a line of ours. One byte this often shows life instead. */
#define TRICKLE_MS 2000
/* An mbox is locked while it is read, so its reply is taken whole, and slowed afterwards. */
#define MAX_HELD (32 * 1024 * 1024)
/* The end of a reply is written by itself, so that it stays in the corked stream. */
#define TAIL_SIZE 3

static struct {
	struct transfer *transfer;
	struct mail_user *user;

	struct ostream_private *output;
	typeof(((struct ostream_private *)NULL)->sendv) sendv;
	typeof(((struct ostream_private *)NULL)->send_istream) send_istream;
	typeof(((struct ostream_private *)NULL)->flush) flush;
	void (*before_reply)(void);
	bool reply_begun, held_too_much;
	buffer_t *held;

	struct istream_private *input;
	typeof(((struct istream_private *)NULL)->read) read;
	uint64_t input_mark;
} gate;

static ssize_t send_at_once(const unsigned char *data, size_t size)
{
	const struct const_iovec piece = { data, size };

	return gate.sendv(gate.output, &piece, 1);
}

/* Like the stream's own function, this takes less than all if the client reads too slowly. */
static ssize_t send_slowly(const unsigned char *data, size_t size)
{
	struct ostream *output = &gate.output->ostream;
	size_t sent = 0;

	while (sent < size) {
		if (delay_owed_ms() > 0 && o_stream_flush(output) >= 0)
			(void)(gate.reply_begun ? delay_pay_up_to(TRICKLE_MS) : delay_pay());
		if (delay_client_is_gone() && output->stream_errno == 0)
			output->stream_errno = EPIPE;
		if (output->stream_errno != 0) {
			output->closed = TRUE;
			return -1;
		}
		size_t piece = delay_owed_ms() > 0 ? 1 : I_MIN(size - sent, transfer_room(gate.transfer));
		ssize_t taken = send_at_once(data + sent, piece);

		if (taken < 0)
			return -1;
		gate.reply_begun = TRUE;
		sent += taken;
		transfer_count(gate.transfer, OUTBOUND, taken);
		if ((size_t)taken < piece)
			break;
	}
	return sent;
}

static void release_held(void)
{
	buffer_t *held = gate.held;
	struct ostream *output = &gate.output->ostream;
	size_t max_buffer_size = o_stream_get_max_buffer_size(output);
	const unsigned char *data = held->data;
	size_t body = held->used - I_MIN(held->used, TAIL_SIZE);

	gate.held = NULL;
	output->offset -= held->used;
	o_stream_set_max_buffer_size(output, SIZE_MAX);
	if (output->closed)
		; /* It was never sent, and is not charged. */
	else if (mailboxes_hold_lock(gate.user))
		(void)send_at_once(data, held->used);
	else if (send_slowly(data, body) >= 0)
		(void)send_slowly(data + body, held->used - body);
	o_stream_set_max_buffer_size(output, max_buffer_size);
	buffer_free(&held);
}

static ssize_t send_or_hold(const unsigned char *data, size_t size)
{
	if (gate.held == NULL && !mailboxes_hold_lock(gate.user))
		return send_slowly(data, size);
	if (gate.held_too_much)
		return send_at_once(data, size);
	if (gate.held == NULL && delay_owed_ms() == 0 && size < transfer_room(gate.transfer))
		return send_slowly(data, size);

	if (gate.held == NULL)
		gate.held = buffer_create_dynamic(default_pool, IO_BLOCK_SIZE);
	if (gate.held->used + size >= MAX_HELD) {
		gate.held_too_much = TRUE;
		release_held();
		return gate.output->ostream.stream_errno != 0 ? -1 : send_at_once(data, size);
	}
	buffer_append(gate.held, data, size);
	gate.output->ostream.offset += size;
	return size;
}

static ssize_t gated_sendv(struct ostream_private *output ATTR_UNUSED,
			   const struct const_iovec *pieces, unsigned int count)
{
	ssize_t sent = 0;

	if (gate.before_reply != NULL) T_BEGIN {
		gate.before_reply();
		gate.before_reply = NULL;
	} T_END;
	for (unsigned int i = 0; i < count; i++) {
		ssize_t taken = send_or_hold(pieces[i].iov_base, pieces[i].iov_len);

		if (taken < 0)
			return -1;
		sent += taken;
		if ((size_t)taken < pieces[i].iov_len)
			break;
	}
	return sent;
}

static enum ostream_send_istream_result gated_send_istream(struct ostream_private *output,
							   struct istream *input)
{
	return io_stream_copy(&output->ostream, input);
}

/* A command that waited for a slow client would keep its lock. */
static int gated_flush(struct ostream_private *output)
{
	int result = gate.flush(output);

	return result == 0 && gate.held != NULL ? 1 : result;
}

void gate_output(struct ostream *output, struct transfer *transfer, struct mail_user *user,
		 void (*before_reply)(void))
{
	struct ostream_private *stream = output->real_stream;

	if (gate.transfer != NULL)
		return;
	o_stream_ref(output);
	gate.transfer = transfer;
	gate.user = user;
	gate.before_reply = before_reply;
	gate.reply_begun = before_reply == NULL;
	gate.output = stream;
	gate.sendv = stream->sendv;
	gate.send_istream = stream->send_istream;
	gate.flush = stream->flush;
	stream->sendv = gated_sendv;
	stream->send_istream = gated_send_istream;
	stream->flush = gated_flush;
}

static void count_input(void)
{
	uint64_t offset = i_stream_get_absolute_offset(&gate.input->istream);

	if (!mailboxes_hold_lock(gate.user))
		transfer_count(gate.transfer, INBOUND, meter_advance(&gate.input_mark, offset));
}

static ssize_t gated_read(struct istream_private *input)
{
	count_input();
	if (!mailboxes_hold_lock(gate.user))
		(void)delay_pay();
	/* What the kernel still has of the message must not be stored. */
	if (delay_client_is_gone()) {
		input->istream.eof = TRUE;
		return -1;
	}
	return gate.read(input);
}

void gate_input(struct istream *input, struct transfer *transfer, struct mail_user *user)
{
	if (gate.transfer != NULL)
		return;
	i_stream_ref(input);
	gate.transfer = transfer;
	gate.user = user;
	gate.input = input->real_stream;
	gate.input_mark = i_stream_get_absolute_offset(input);
	gate.read = gate.input->read;
	gate.input->read = gated_read;
}

void gate_remove(void)
{
	if (gate.transfer == NULL)
		return;
	if (gate.output != NULL) {
		struct ostream *output = &gate.output->ostream;

		if (gate.held != NULL)
			release_held();
		gate.output->sendv = gate.sendv;
		gate.output->send_istream = gate.send_istream;
		gate.output->flush = gate.flush;
		o_stream_unref(&output);
	} else {
		struct istream *input = &gate.input->istream;

		count_input();
		gate.input->read = gate.read;
		i_stream_unref(&input);
	}
	i_zero(&gate);
}

bool gate_is_on_output(void)
{
	return gate.output != NULL;
}

bool gate_is_holding(void)
{
	return gate.held != NULL;
}
