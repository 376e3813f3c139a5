-- record.py again, and how records are kept in Redis.
-- A bucket set is what scripts.py makes of one. Its values are a flat list: two numbers for each slot.

local MAX_USAGE, MAX_SLOTS, GRACE, LONGEST_LIFE = 1e30, 255, 2, 1e11
local min, max, floor = math.min, math.max, math.floor

local function slots_end(record) -- rare
  return 13 + 20 * record:byte(13)
end

local function signature_of(record) -- rare
  return record:sub(13, 13 + 4 * record:byte(13))
end

-- Returns the ids of a record's slots, and by id the bytes of each.
local function slots_of(record)
  local ids, pairs_by_id, count = {}, {}, record and record:byte(13) or 0
  for slot = 1, count do
    local at = 4 * count + 16 * slot - 2
    ids[slot] = record:sub(10 + 4 * slot, 13 + 4 * slot)
    pairs_by_id[ids[slot]] = record:sub(at, at + 15)
  end
  return ids, pairs_by_id
end

local function values_of(bucket_set, record)
  if record and record:sub(13, 12 + #bucket_set.signature) == bucket_set.signature then
    return { struct.unpack(bucket_set.values_format, record, 13 + #bucket_set.signature) }
  end
  local values, _, stored = {}, slots_of(record)
  for slot = 1, bucket_set.signature:byte() do
    local pair, first, second = stored[bucket_set.signature:sub(4 * slot - 2, 4 * slot + 1)], 0, 0
    if pair then first, second = struct.unpack('<dd', pair) end
    values[2 * slot - 1], values[2 * slot] = first, second
  end
  return values
end

local function record_of(bucket_set, expires, usage, values)
  return struct.pack(bucket_set.record_format, expires, min(usage, MAX_USAGE), bucket_set.signature,
    unpack(values, 1, (#bucket_set.signature - 1) / 2))
end

-- The slots of `record`, and after them those that only `other` has. `leading` is one of the two,
-- and gives the numbers where both have a slot.
local function joined(record, other, leading) -- rare
  if not other or signature_of(record) == signature_of(other) then
    return leading:sub(1, slots_end(leading))
  end
  local ids, ours = slots_of(record)
  local other_ids, theirs = slots_of(other)
  for _, id in ipairs(other_ids) do
    if not ours[id] and #ids < MAX_SLOTS then ids[#ids + 1] = id end
  end
  local numbers = {}
  for slot, id in ipairs(ids) do
    numbers[slot] = leading == other and theirs[id] or ours[id] or theirs[id]
  end
  local expires = max((struct.unpack('<d', record)), (struct.unpack('<d', other)))
  return struct.pack('<d', expires) .. leading:sub(9, 12) .. string.char(#ids)
    .. table.concat(ids) .. table.concat(numbers)
end

local function get_record(key)
  local value = redis.pcall('GET', key)
  return type(value) == 'string' and #value >= 13 and #value == 13 + 20 * value:byte(13) and value
end

local function set_record(key, record, now)
  local life = record and struct.unpack('<d', record) - now + GRACE or 0
  if life > 0 then
    redis.call('SET', key, record, 'PX', string.format('%.0f', min(life, LONGEST_LIFE) * 1000 + 1))
  else
    redis.call('DEL', key)
  end
end

-- A host of release 1.0 drops the slots that it does not know, and takes a longer record for none.
-- So a bucket set that it cannot have keeps its record whole under a second key, `copy`. The counter
-- still has the slots, for buckets that both hosts have, and keeps the other host's slots too.
local load_record, save_record = get_record, set_record -- until there are copies

function load_record(key, copy) -- rare
  local shared, whole = get_record(key), copy and redis.pcall('GET', copy)
  if type(whole) ~= 'string' or #whole < 13 or #whole < slots_end(whole) then
    return shared
  end
  return joined(whole, shared, shared or whole) .. whole:sub(slots_end(whole) + 1)
end

function save_record(key, record, now, copy) -- rare
  if copy then
    set_record(copy, record, now)
    record = record and joined(record, get_record(key), record)
  end
  set_record(key, record, now)
end
