#include "lib.h"
#include "array.h"
#include "mail-storage-private.h"
#include "mbox-storage.h"
#include "module-context.h"

#include "mailboxes.h"

#include <fcntl.h>

static MODULE_CONTEXT_DEFINE_INIT(storage_module, &mail_storage_module_register);
static uint64_t saved_count;

bool mailboxes_hold_lock(struct mail_user *user)
{
	for (struct mail_storage *storage = user->storages; storage != NULL; storage = storage->next) {
		if (strcmp(storage->name, MBOX_STORAGE_NAME) != 0)
			continue;
		for (struct mailbox *box = storage->mailboxes; box != NULL; box = box->next) {
			if (((struct mbox_mailbox *)box)->mbox_lock_type != F_UNLCK)
				return TRUE;
		}
	}
	return FALSE;
}

static int transaction_commit(struct mailbox_transaction_context *transaction,
			      struct mail_transaction_commit_changes *changes_r)
{
	union mailbox_module_context *context =
		MODULE_CONTEXT_REQUIRE(transaction->box, storage_module);
	int result = context->super.transaction_commit(transaction, changes_r);

	if (result == 0)
		saved_count += seq_range_count(&changes_r->saved_uids);
	return result;
}

static void mailbox_allocated(struct mailbox *box)
{
	union mailbox_module_context *context = p_new(box->pool, union mailbox_module_context, 1);
	struct mailbox_vfuncs *functions = box->vlast;

	context->super = *functions;
	box->vlast = &context->super;
	functions->transaction_commit = transaction_commit;
	MODULE_CONTEXT_SET_SELF(box, storage_module, context);
}

static const struct mail_storage_hooks hooks = { .mailbox_allocated = mailbox_allocated };

void mailboxes_start_counting(struct module *plugin)
{
	mail_storage_hooks_add(plugin, &hooks);
}

void mailboxes_stop_counting(void)
{
	mail_storage_hooks_remove(&hooks);
}

uint64_t mailboxes_saved_count(void)
{
	return saved_count;
}
