-- Saves entries in the hash of notes, KEYS[1], and reports what has changed since the caller looked.
-- An entry starts with its stamp, a float64, and the higher stamp wins. notes.py has the rest.

local KEPT_CHANGES = 1000
local hash = KEYS[1]
local new_generation, seen_generation, seen_serial, entries, to_forget =
  unpack(cmsgpack.unpack(ARGV[1]))
local generation, serial, forgotten =
  unpack(redis.call('HMGET', hash, 'generation', 'serial', 'forgotten'))
serial, forgotten = tonumber(serial) or 0, tonumber(forgotten) or 0

local function stamp_of(name)
  local entry = redis.call('HGET', hash, 'note:' .. name)
  return entry and #entry >= 8 and struct.unpack('<d', entry) or 0
end

for name, entry in pairs(entries) do
  if struct.unpack('<d', entry) > stamp_of(name) then
    generation, serial = generation or new_generation, serial + 1
    redis.call('HSET', hash, 'note:' .. name, entry, 'change:' .. serial % KEPT_CHANGES, name,
      'generation', generation, 'serial', serial)
  end
end

for name, stamp in pairs(to_forget) do
  if stamp_of(name) == stamp then
    forgotten = math.max(forgotten, stamp)
    redis.call('HSET', hash, 'forgotten', string.format('%.17g', forgotten))
    redis.call('HDEL', hash, 'note:' .. name)
  end
end

-- False tells the caller to read the whole hash.
local changes = false
generation = generation or ''
local missed = serial - seen_serial
if generation == seen_generation and missed >= 0 and missed <= KEPT_CHANGES then
  changes = {}
  for number = seen_serial + 1, serial do
    local name = redis.call('HGET', hash, 'change:' .. number % KEPT_CHANGES) or ''
    changes[#changes + 1] = { name, redis.call('HGET', hash, 'note:' .. name) }
  end
end
return cmsgpack.pack({ generation, serial, forgotten, changes })
