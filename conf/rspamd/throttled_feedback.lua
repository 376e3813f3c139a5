-- Tells throttled which messages were ham or spam, for its dynamic limits.
-- Copy this file to /etc/rspamd/plugins.d/, and see throttled_feedback.conf.

if confighelp then
  return
end

local lua_util = require 'lua_util'
local lua_verdict = require 'lua_verdict'
local rspamd_http = require 'rspamd_http'
local rspamd_logger = require 'rspamd_logger'
local rspamd_util = require 'rspamd_util'
local ucl = require 'ucl'

local NAME = 'throttled_feedback'
local TIMEOUT = 2 -- seconds
local PAUSE = 10 -- seconds without feedback after a failure
local MAX_PENDING = 64 -- for each worker, so that a hung daemon cannot use up its descriptors
local MAX_RECIPIENTS = 100
local VERDICTS = { ham = 'ham', junk = 'spam', spam = 'spam' }

local settings = rspamd_config:get_all_opt(NAME) or {}
if type(settings.url) ~= 'string' or type(settings.token) ~= 'string' or settings.token == '' then
  rspamd_logger.errx(rspamd_config, '%s needs url and token, and stays off', NAME)
  return
end

local pending = 0
local paused_until = 0

local function pause(reason)
  local now = rspamd_util.get_ticks()
  if now >= paused_until then
    paused_until = now + PAUSE
    rspamd_logger.warnx(rspamd_config, 'no feedback to throttled for %s s: %s', PAUSE, reason)
  end
end

local function on_reply(err, status)
  pending = pending - 1
  if err then
    pause(err)
  elseif status == 400 or status == 413 then
    -- One sender's odd envelope must not stop the feedback about the others.
    rspamd_logger.infox(rspamd_config, 'throttled refused one verdict: HTTP status %s', status)
  elseif status ~= 200 then
    pause('HTTP status ' .. tostring(status))
  end
end

local function envelope(task)
  local event = { user = task:get_user(), helo_name = task:get_helo() }
  local ip = task:get_from_ip()
  if ip and ip:is_valid() then
    event.remote_ip = ip:to_string()
  end
  local sender = (task:get_from('smtp') or {})[1]
  event.sender = sender and sender.addr or ''
  for number, recipient in ipairs(task:get_recipients('smtp') or {}) do
    if number <= MAX_RECIPIENTS and recipient.addr then
      event.recipients = event.recipients or {}
      table.insert(event.recipients, recipient.addr)
    end
  end
  return event
end

local function report(task)
  local verdict = VERDICTS[lua_verdict.get_specific_verdict('ratelimit', task) or '']
  if not verdict or lua_util.is_rspamc_or_controller(task) then
    return
  end
  if pending >= MAX_PENDING or rspamd_util.get_ticks() < paused_until then
    return
  end
  -- The request is not given the task, so the scan never waits for it.
  local started = rspamd_http.request {
    config = rspamd_config,
    ev_base = task:get_ev_base(),
    url = settings.url,
    method = 'POST',
    headers = { Authorization = 'Bearer ' .. settings.token },
    mime_type = 'application/json',
    body = ucl.to_format({ verdict = verdict, event = envelope(task) }, 'json-compact'),
    timeout = TIMEOUT,
    callback = on_reply,
  }
  if started then
    pending = pending + 1
  else
    pause('cannot connect')
  end
end

rspamd_config:register_symbol {
  name = 'THROTTLED_FEEDBACK',
  type = 'idempotent',
  flags = 'empty,nostat',
  callback = report,
}
