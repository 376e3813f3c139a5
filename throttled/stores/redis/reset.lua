-- Deletes the counter KEYS[1] and its copy KEYS[3]. KEYS[2] keeps the stamp, for catch_up.lua.
-- Returns the record and the time, unless this is a repeat of what has been done.

local KEPT_FOR = 32 * 86400
local stamp, repeated = unpack(cmsgpack.unpack(ARGV[1]))
local last = tonumber(redis.pcall('GET', KEYS[2])) or 0
if repeated and last >= stamp then
  return cmsgpack.pack({ false, 0 })
end
local time, record = redis.call('TIME'), redis.pcall('GET', KEYS[1])
redis.call('SET', KEYS[2], string.format('%.17g', math.max(stamp, last)), 'EX', KEPT_FOR)
redis.call('DEL', KEYS[1], KEYS[3])
return cmsgpack.pack({ type(record) == 'string' and record, time[1] + time[2] / 1e6 })
