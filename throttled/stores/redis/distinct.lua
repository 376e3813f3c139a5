-- distinct.py again. A window's `parts` are strings of entries, and parts[1] is the newest, part 0.

local SEEN_VERSION, DIGEST, ENTRY, MOST_USES, LEAST_ROOM, MOST_ROOM = 1, 8, 9, 255, 250, 10000

local function slot_id(bucket_set, bucket)
  return bucket_set.signature:sub(2 * bucket.at, 2 * bucket.at + 3)
end

-- Returns the parts of each bucket. One whose values are lost is emptied in `values`.
local function unpack_seen(bucket_set, record, values)
  local stored, at = {}, record and slots_end(record) + 2
  while record and at <= #record and record:byte(slots_end(record) + 1) == SEEN_VERSION do
    local parts, count = {}, record:byte(at + 4)
    stored[record:sub(at, at + 3)], at = parts, at + 5
    for part = 1, count do
      local start = at + 2
      at = start + ENTRY * struct.unpack('<H', record, at)
      parts[part] = record:sub(start, at - 1)
    end
  end
  local seen = {}
  for index, bucket in ipairs(bucket_set.buckets) do
    seen[index] = stored[slot_id(bucket_set, bucket)] or {}
    if not seen[index][1] then values[bucket.at] = 0 end
    for part = #seen[index] + 1, bucket.kind.parts do seen[index][part] = '' end
  end
  return seen
end

local function pack_seen(bucket_set, seen)
  local pieces = { string.char(SEEN_VERSION) }
  for index, bucket in ipairs(bucket_set.buckets) do
    pieces[#pieces + 1] = slot_id(bucket_set, bucket) .. string.char(#seen[index])
    for _, entries in ipairs(seen[index]) do
      pieces[#pieces + 1] = struct.pack('<H', #entries / ENTRY)
      pieces[#pieces + 1] = entries
    end
  end
  return table.concat(pieces)
end

-- Removes these values' entries, and returns by digest the part and the uses of each.
local function take_out(parts, digests)
  local part_by, uses_by = {}, {}
  for number, entries in ipairs(parts) do
    local starts = {}
    for index = 1, entries ~= '' and #digests or 0 do
      local digest = digests[index]
      local start = entries:find(digest, 1, true)
      while start and start % ENTRY ~= 1 do start = entries:find(digest, start + 1, true) end
      if start then
        part_by[digest], uses_by[digest] = number - 1, entries:byte(start + DIGEST)
        starts[#starts + 1] = start
      end
    end
    if starts[1] then
      table.sort(starts)
      local pieces, from = {}, 1
      for index, start in ipairs(starts) do
        pieces[index], from = entries:sub(from, start - 1), start + ENTRY
      end
      parts[number] = table.concat(pieces) .. entries:sub(from)
    end
  end
  return part_by, uses_by
end

-- Adds entries to their parts. One that is not `known` needs room.
local function put_in(bucket, parts, digests, part_by, uses_by, known)
  local room, added = min(max(2 * bucket.limit, LEAST_ROOM), MOST_ROOM), {}
  for number, entries in ipairs(parts) do
    room, added[number] = room - #entries / ENTRY, { entries }
  end
  for _ in pairs(known) do room = room - 1 end
  for _, digest in ipairs(digests) do
    if not known[digest] then room = room - 1 end
    if uses_by[digest] and (known[digest] or room >= 0) then
      local pieces = added[(part_by[digest] or 0) + 1]
      pieces[#pieces + 1] = digest .. string.char(min(uses_by[digest], MOST_USES))
    end
  end
  for number, pieces in ipairs(added) do parts[number] = table.concat(pieces) end
end

-- Adds the event's new values to the levels. Returns all that has been seen, and the buckets that
-- have let all of these values through before.
local function count_values(bucket_set, buckets, values, record, digests, now)
  local seen, known, free, kept_out = unpack_seen(bucket_set, record, values), {}, {}, false
  for index, bucket in ipairs(buckets) do
    local kind, at, parts = bucket.kind, bucket.at, seen[index]
    local ended = kind.parts_ended(bucket, values, at, now)
    for number = #parts, 1, -1 do parts[number] = parts[number - ended] or '' end
    kind.count(bucket, values, at, 0, now)
    if digests[1] then
      local part_by, uses_by = take_out(parts, digests)
      known[index], free[index] = uses_by, true
      for _, digest in ipairs(digests) do
        if part_by[digest] then kind.adjust(values, at, part_by[digest], -1) end
        if (uses_by[digest] or 0) == 0 then free[index] = false end
      end
      kind.adjust(values, at, 0, #digests)
      local over = values[at] > bucket.limit + TOLERANCE
      kept_out = kept_out or (bucket.withholds and over and not free[index])
    end
  end
  for index, before in ipairs(known) do
    local uses_by = {}
    for _, digest in ipairs(digests) do
      local uses = before[digest] or 0
      uses_by[digest] = (uses > 0 or not kept_out) and uses + 1 or 0
    end
    put_in(buckets[index], seen[index], digests, {}, uses_by, before)
  end
  return pack_seen(bucket_set, seen), free
end

local function take_back_values(bucket, values, parts, digests, left)
  local charged_in = bucket.kind.part_of(values, bucket.at, left)
  if not charged_in then return end
  local without_room, unremembered = values[bucket.at], #digests
  for _, entries in ipairs(parts) do without_room = without_room - #entries / ENTRY end
  local part_by, uses_by = take_out(parts, digests)
  for _ in pairs(uses_by) do unremembered = unremembered - 1 end
  bucket.kind.adjust(values, bucket.at, charged_in, -min(unremembered, max(without_room, 0)))
  for digest, uses in pairs(uses_by) do
    if uses <= 1 then
      bucket.kind.adjust(values, bucket.at, part_by[digest], -1)
      uses_by[digest] = nil
    elseif uses < MOST_USES then
      uses_by[digest] = uses - 1
    end
  end
  put_in(bucket, parts, digests, part_by, uses_by, uses_by)
end

-- After the levels have been combined: a value that both have seen counts once, where it is newer.
local function combine_values(bucket, values, parts, other_parts)
  local digests, part_by, uses_by = {}, {}, {}
  for number, entries in ipairs(other_parts) do
    for start = 1, #entries, ENTRY do
      local digest = entries:sub(start, start + DIGEST - 1)
      digests[#digests + 1] = digest
      part_by[digest], uses_by[digest] = number - 1, entries:byte(start + DIGEST)
    end
  end
  local our_part_by, our_uses_by = take_out(parts, digests)
  for digest, part in pairs(our_part_by) do
    bucket.kind.adjust(values, bucket.at, max(part, part_by[digest]), -1)
    part_by[digest] = min(part, part_by[digest])
    uses_by[digest] = uses_by[digest] + our_uses_by[digest]
  end
  put_in(bucket, parts, digests, part_by, uses_by, our_uses_by)
end
