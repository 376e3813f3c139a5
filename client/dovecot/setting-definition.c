/* Dovecot 2.4 accepts only the settings that it knows. This file is part of the plugin, and is
   also built alone, as the module that teaches the config process our setting. */

#include "lib.h"
#include "settings-parser.h"

#include "plugin.h"
#include "socket-path.h"

#if DOVECOT_2_4
static const struct setting_define defines[] = {
	SETTING_DEFINE_STRUCT_STR("throttle_socket_path", throttle_socket_path,
				  struct throttle_settings),
	SETTING_DEFINE_LIST_END
};

static const struct throttle_settings defaults = {
	.throttle_socket_path = DEFAULT_SOCKET_PATH,
};

const struct setting_parser_info throttle_setting_parser_info = {
	.name = "throttle",
	.defines = defines,
	.defaults = &defaults,
	.struct_size = sizeof(struct throttle_settings),
	.pool_offset1 = 1 + offsetof(struct throttle_settings, pool),
};

EXPORTED const char *throttle_settings_version = DOVECOT_ABI_VERSION;
EXPORTED const struct setting_parser_info *throttle_settings_set_infos[] = {
	&throttle_setting_parser_info, NULL
};
#endif
