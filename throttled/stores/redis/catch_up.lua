-- Adds what a host counted in an outage, after arithmetic.lua. All keys are in one slot. KEYS has
-- a receipt, and then four for each record: its counter, the copy, its mark and its last reset.

local now, account, entries = unpack(cmsgpack.unpack(ARGV[1]))
local time = redis.call('TIME')
now = now or time[1] + time[2] / 1e6

if redis.pcall('GET', KEYS[1]) == account then
  return -- only the answer was lost
end
for index, entry in ipairs(entries) do
  local counter, copy, mark, reset = unpack(KEYS, 4 * index - 2, 4 * index + 1)
  local described, copied, owed, since = unpack(entry)
  if not redis.pcall('GET', mark) and since > (tonumber(redis.pcall('GET', reset)) or 0) then
    copy = copied and copy or nil
    -- A garbled record must not hold up the others for ever.
    local whole, sum = pcall(merged, bucket_set_of(described), load_record(counter, copy), owed, now)
    if whole then
      set_record(mark, owed:sub(1, 8), now) -- it lives as long as the record that it stands for
      save_record(counter, sum, now, copy)
    end
  end
end
