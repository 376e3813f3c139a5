-- charge.py again, operation for operation, so that both arrive at the same bytes.
-- For a `distinct` bucket_set, a cost is a list of digests.

local IDLE_LIFE, NONE = 172800, {}

local function bucket_set_of(described)
  local bucket_set = cmsgpack.unpack(described)
  local buckets = bucket_set.buckets
  for index = 1, #buckets do buckets[index].kind = KINDS[buckets[index].kind] end
  return bucket_set
end

-- Whether the daemon guessed Redis's time well enough to send the right midnights.
local function knows_time(bucket_set, now) -- rare
  for _, bucket in ipairs(bucket_set.buckets) do
    local starts = bucket.starts
    if starts and (now < starts[1] or now >= starts[#starts - 1]) then return false end
  end
  return true
end

local function bounded(multiplier, most) -- rare
  return min(max(multiplier, 1 / most), most)
end

-- Returns the buckets under this key's multipliers, and how long to keep those.
local function apply_multipliers(bucket_set, values, record, cost, now) -- rare
  local buckets, expires, live = {}, 0, record and struct.unpack('<d', record) > now
  for index, configured in ipairs(bucket_set.buckets) do
    local bucket, dynamic, by_rate, by_burst = configured, configured.dynamic, 1, 1
    if dynamic then
      local place = dynamic.place
      if live and values[place] ~= 0 then
        by_rate = bounded(values[place], dynamic.max_rate_mult)
        by_burst = bounded(values[place + 1], dynamic.max_bucket_mult)
      end
      values[place], values[place + 1] = by_rate, by_burst
    end
    if by_rate ~= 1 or by_burst ~= 1 then
      bucket = like(configured)
      bucket.kind.scale(bucket, by_rate, by_burst)
      local state = { unpack(values, bucket.at, bucket.at + bucket.width - 1) }
      bucket.kind.count(bucket, state, 1, 0, now)
      if state[1] == 0 and bucket.limit < cost and cost <= configured.limit then
        bucket.limit = cost
      end
      expires = max(expires, now + max(bucket.expire, IDLE_LIFE))
    end
    buckets[index] = bucket
  end
  return buckets, expires
end

-- Returns the record with the cost added, whether a bucket that refuses is over, the usage, and
-- the buckets as they are for this key.
local function weigh(bucket_set, record, cost, now, least_usage)
  local values, buckets, digests = values_of(bucket_set, record), bucket_set.buckets, NONE
  local expires, usage, refuses, seen, free = 0, least_usage or 0, false, '', NONE
  if type(cost) == 'table' then cost, digests = #cost, cost end
  if bucket_set.dynamic then buckets, expires = apply_multipliers(bucket_set, values, record, cost, now) end
  if bucket_set.distinct then
    cost, seen, free = 0, count_values(bucket_set, buckets, values, record, digests, now)
  end
  for index = 1, #buckets do
    local bucket = buckets[index]
    local empty_at = bucket.kind.count(bucket, values, bucket.at, cost, now)
    local level, limit = values[bucket.at], bucket.limit
    if level ~= 0 and empty_at > expires then expires = empty_at end
    if level / limit > usage then usage = level / limit end
    if bucket.refuses and level > limit + TOLERANCE and not free[index] then refuses = true end
  end
  return record_of(bucket_set, expires, usage, values) .. seen, refuses, usage, buckets
end

-- Returns a record's values and what it has seen, brought up to date, and its buckets.
local function present(bucket_set, record, now) -- rare
  local weighed, _, _, buckets = weigh(bucket_set, record, 0, now)
  local values = values_of(bucket_set, weighed)
  return values, bucket_set.distinct and unpack_seen(bucket_set, weighed, values), buckets
end

local function weigh_edited(bucket_set, values, seen, now) -- rare
  local record = record_of(bucket_set, now + 1, 0, values) .. (seen and pack_seen(bucket_set, seen) or '')
  return (weigh(bucket_set, record, 0, now))
end

local function after_verdict(bucket_set, record, verdict, now) -- rare
  local values, seen = present(bucket_set, record, now)
  for _, bucket in ipairs(bucket_set.buckets) do
    local dynamic = bucket.dynamic
    if dynamic then
      local place = dynamic.place
      local by_rate = values[place] * dynamic[verdict .. '_factor_rate']
      local by_burst = values[place + 1] * dynamic[verdict .. '_factor_burst']
      values[place] = bounded(by_rate, dynamic.max_rate_mult)
      values[place + 1] = bounded(by_burst, dynamic.max_bucket_mult)
    end
  end
  return weigh_edited(bucket_set, values, seen, now)
end

-- Undoes a charge that `left` these values, except for what has drained or ended since.
local function given_back(bucket_set, record, cost, left, now) -- rare
  local values, seen, buckets = present(bucket_set, record, now)
  for index, bucket in ipairs(buckets) do
    if seen then
      take_back_values(bucket, values, seen[index], cost, left)
    else
      bucket.kind.take_back(bucket, values, bucket.at, cost, left)
    end
  end
  return weigh_edited(bucket_set, values, seen, now)
end

-- Returns `record` with all added that `other` still holds. The multipliers stay those of `record`.
local function merged(bucket_set, record, other, now) -- rare
  local values, seen, buckets = present(bucket_set, record, now)
  local other_values, other_seen = present(bucket_set, other, now)
  for index, bucket in ipairs(buckets) do
    bucket.kind.combine(values, bucket.at, other_values)
    if seen then combine_values(bucket, values, seen[index], other_seen[index]) end
  end
  return weigh_edited(bucket_set, values, seen, now)
end
