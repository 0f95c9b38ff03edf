-- Decides a batch of requests in one atomic step, by the same sums as src/limit.
--
-- KEYS     one for each claim, in the order of the claims. A key may repeat.
-- ARGV[1]  the time in milliseconds, or 0 for the server's own; the deadline; and the jobs: JOB (operation, number of
--          claims), then for each claim CLAIM (algorithm, group, limit, window or 0 for a month, capacity, cost, refund,
--          time of the charge)
-- Returns  the time; the number of corrupt records that were replaced; and for each claim ANSWER (fits, used, reset,
--          wait, time of the charge or -1). After the deadline it returns only the time, and changes nothing.
--
-- A record, in format 1, is HEAD (format, total) and then any number of ENTRY (time, units).

local JOB, CLAIM, ANSWER, HEAD, ENTRY = '<BH', '<BHdddddd', '<Bdddd', '<Bd', '<dd'
local FIRST, SIZE = 10, 16 -- where the entries start, and the length of one
local TAKE, AMEND, CLEAR = 1, 3, 4
local SLIDING, FIXED, TOKEN, LEAKY, CONCURRENCY = 1, 2, 3, 4, 5
local PERIOD = 2 ^ 50 -- a window from here on is a calendar's: its first minute times 65536, plus its minutes
local MINUTE, HOUR, DAY, YEAR = 60000, 3600000, 86400000, 31536000000

local pack, unpack_at, sub = struct.pack, struct.unpack, string.sub
local floor, ceil, min, max = math.floor, math.ceil, math.min, math.max
local EMPTY = pack(HEAD, 1, 0)

local ttl_slack, now, deadline, first_job = DAY, unpack_at('<dd', ARGV[1])
if now == 0 then
  local time = redis.call('TIME')
  now, ttl_slack = time[1] * 1000 + floor(time[2] / 1000), 2
end
if now > deadline then return pack('<d', now) end

-- Each algorithm has assess(record, claim, cost) -> fits, used, reset, wait;
-- charge(record, claim, at) -> record; refund(record, claim) -> record; and expiry(claim, last time, last units).

local sliding = {}

local function live_part(record, window, time)
  local _, used, position = unpack_at(HEAD, record)
  while position < #record do
    local at, units = unpack_at(ENTRY, record, position)
    if at + window > time then return position, used, at end
    used, position = used - units, position + SIZE
  end
  return position, 0
end

local function same_slice(one, other, window)
  return floor(one * 100 / window) == floor(other * 100 / window)
end

function sliding.assess(record, claim, cost)
  local window = claim.window
  local position, used, oldest = live_part(record, window, now)
  local reset = oldest and oldest + window - now or window
  local excess = used + cost - claim.capacity
  if excess <= 0 then return true, used, reset, 0 end
  for place = position, #record, SIZE do
    local at, units = unpack_at(ENTRY, record, place)
    excess = excess - units
    if excess <= 0 then return false, used, reset, at + window - now end
  end
  return false, used, reset, window
end

function sliding.charge(record, claim, at)
  local position, used = live_part(record, claim.window, at)
  local stop, units = #record, claim.cost
  if position < stop then
    local last_at, last_units = unpack_at(ENTRY, record, stop - SIZE + 1)
    local merges = claim.limit > 128 or stop - position + 1 >= 128 * SIZE
    if last_at == at or (merges and same_slice(last_at, at, claim.window)) then
      stop, units = stop - SIZE, last_units + units
    end
  end
  return pack(HEAD, 1, used + claim.cost) .. sub(record, position, stop) .. pack(ENTRY, at, units)
end

function sliding.refund(record, claim)
  local _, total = unpack_at(HEAD, record)
  for position = FIRST, #record, SIZE do
    local at, units = unpack_at(ENTRY, record, position)
    if at >= claim.at then
      if claim.at + claim.window <= now or not same_slice(at, claim.at, claim.window) then break end
      local given = min(claim.refund, units)
      local left = units > given and pack(ENTRY, at, units - given) or ''
      return pack(HEAD, 1, total - given) .. sub(record, FIRST, position - 1) .. left .. sub(record, position + SIZE)
    end
  end
  return record
end

function sliding.expiry(claim, at)
  return at + claim.window
end

local fixed = {}

-- Days from 1970 to the first of January of a year.
local function year_start(year)
  local past = year - 1
  return 365 * (year - 1970) + floor(past / 4) - floor(past / 100) + floor(past / 400) - 477
end

function fixed.expiry(claim, start)
  if claim.begins then
    if start < claim.begins then return claim.begins end
    return start + claim.window - (start - claim.begins) % claim.window
  end
  if not claim.monthly then return start + claim.window end
  local day = floor(start / DAY)
  local year = 1970 + floor(day / 366)
  while year_start(year + 1) <= day do year = year + 1 end
  local boundary = year_start(year)
  for _, days in ipairs({ 31, year_start(year + 1) - boundary - 337, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31 }) do
    boundary = boundary + days
    if boundary > day then break end
  end
  return boundary * DAY
end

local function open_window(record, claim, time)
  if #record > FIRST then
    local start, used = unpack_at(ENTRY, record, FIRST)
    if time < fixed.expiry(claim, start) then return start, used end
  end
  return time, 0
end

local function window_record(start, used)
  return used > 0 and pack(HEAD, 1, used) .. pack(ENTRY, start, used) or EMPTY
end

function fixed.assess(record, claim, cost)
  local start, used = open_window(record, claim, now)
  local fits, reset = used + cost <= claim.capacity, fixed.expiry(claim, start) - now
  return fits, used, reset, fits and 0 or reset
end

function fixed.charge(record, claim, at)
  local start, used = open_window(record, claim, at)
  return window_record(start, used + claim.cost)
end

function fixed.refund(record, claim)
  if #record < FIRST then return record end
  local start, used = unpack_at(ENTRY, record, FIRST)
  return start <= claim.at and window_record(start, used - claim.refund) or record
end

local bucket = {}

local function time_to_drain(debt, claim)
  return min(ceil(debt / max(claim.limit, 1)), 100 * YEAR)
end

local function debt_at(record, claim, time)
  if #record < FIRST then return 0, 0 end
  local at, debt = unpack_at(ENTRY, record, #record - SIZE + 1)
  return max(debt - max(time - at, 0) * claim.limit, 0), at
end

local function bucket_record(rested_at, at, debt)
  return pack(HEAD, 1, debt) .. pack(ENTRY, rested_at, 0) .. pack(ENTRY, at, debt)
end

function bucket.assess(record, claim, cost)
  local debt, at = debt_at(record, claim, now)
  local clock_lag, wait = max(at - now, 0), 0
  local excess = debt + cost * claim.window - claim.capacity * claim.window
  if excess > 0 then
    wait = clock_lag + time_to_drain(excess, claim)
  elseif claim.algorithm == LEAKY then
    wait = time_to_drain(debt, claim)
  end
  return excess <= 0, ceil(debt / claim.window), clock_lag + time_to_drain(debt, claim), wait
end

function bucket.charge(record, claim, at)
  local debt, added = debt_at(record, claim, at), claim.cost * claim.window
  return bucket_record(debt >= added and unpack_at(ENTRY, record, FIRST) or at, at, debt + added)
end

function bucket.refund(record, claim)
  if #record ~= FIRST - 1 + 2 * SIZE then return record end
  local rested_at, _, at, debt = unpack_at('<dddd', record, FIRST)
  if claim.algorithm == LEAKY and at ~= claim.at then return record end
  local drained = rested_at > claim.at and max(now - claim.at, 0) * claim.limit or 0
  return bucket_record(rested_at, at, max(debt - max(claim.refund * claim.window - drained, 0), 0))
end

function bucket.expiry(claim, at, debt)
  return at + min(debt, 100 * YEAR, time_to_drain(debt, claim) + max(claim.window, HOUR))
end

local algorithms = { [SLIDING] = sliding, [FIXED] = fixed, [TOKEN] = bucket, [LEAKY] = bucket, [CONCURRENCY] = sliding }

-- Records are read once and written once, however many requests of the batch use them.

local stored, records, expiries, corrupt = {}, {}, {}, 0

local function is_sound(record)
  if #record < FIRST or #record > 4096 or (#record - FIRST + 1) % SIZE ~= 0 then return false end
  local format, total, first_at = unpack_at('<Bdd', record)
  local last_at, units = unpack_at(ENTRY, record, #record - SIZE + 1)
  return format == 1 and units >= 0 and total >= units and total < 1e30
    and first_at >= 0 and first_at <= last_at and last_at < now + YEAR
end

-- After Redis's clock was set back, a record is moved so that its last charge is now. That makes no charge older than
-- it is.
local function rewound(key, record)
  local lead = unpack_at('<d', record, #record - SIZE + 1) - now
  if lead <= 1000 then return record end
  local parts = { sub(record, 1, FIRST - 1) }
  for position = FIRST, #record, SIZE do
    local at, units = unpack_at(ENTRY, record, position)
    parts[#parts + 1] = pack(ENTRY, max(at - lead, 0), units)
  end
  record = table.concat(parts)
  redis.call('SET', key, record, 'KEEPTTL')
  return record
end

for first = 1, #KEYS, 1000 do
  for offset, record in ipairs(redis.call('MGET', unpack(KEYS, first, min(first + 999, #KEYS)))) do
    local key = KEYS[first + offset - 1]
    if not records[key] then
      stored[key] = record
      if record and not is_sound(record) then record, expiries[key], corrupt = false, 0, corrupt + 1 end
      records[key] = record and rewound(key, record) or EMPTY
    end
  end
end

local function assess(claim, cost)
  local fits, used, reset, wait = claim.sums.assess(records[claim.key], claim, cost)
  if cost > claim.capacity or claim.capacity == 0 then fits, wait = false, claim.window end
  if claim.algorithm == CONCURRENCY then reset, wait = 1000, fits and 0 or 1000 end
  return fits, used, reset, wait
end

local function keep(claim, record)
  records[claim.key] = record
  expiries[claim.key] = #record > FIRST and claim.sums.expiry(claim, unpack_at(ENTRY, record, #record - SIZE + 1)) or 0
end

local function charge(claim)
  local record = records[claim.key]
  -- A clock that went back must not make room.
  claim.charged_at = #record > FIRST and max(now, (unpack_at('<d', record, #record - SIZE + 1))) or now
  if claim.cost > 0 then keep(claim, claim.sums.charge(record, claim, claim.charged_at)) end
end

-- The claims of one job. The tables are reused by the next.
local claims, answers = {}, {}
local jobs, position, keys_used = ARGV[1], first_job, 0

local function run_job()
  local operation, count, refused_groups
  operation, count, position = unpack_at(JOB, jobs, position)
  for index = 1, count do
    local claim = claims[index] or {}
    claims[index], keys_used = claim, keys_used + 1
    claim.algorithm, claim.group, claim.limit, claim.window, claim.capacity, claim.cost, claim.refund, claim.at, position =
      unpack_at(CLAIM, jobs, position)
    claim.key, claim.sums = KEYS[keys_used], algorithms[claim.algorithm]
    claim.monthly, claim.charged_at = claim.window == 0, -1
    if claim.monthly then claim.window = 30 * DAY end
    claim.begins = claim.window >= PERIOD and floor((claim.window - PERIOD) / 65536) * MINUTE
    if claim.begins then claim.window = claim.window % 65536 * MINUTE end
    if operation == CLEAR then
      keep(claim, EMPTY)
    elseif operation == AMEND and claim.refund > 0 and claim.at >= 0 then
      keep(claim, claim.sums.refund(records[claim.key], claim))
    end
    claim.fits, claim.used, claim.reset, claim.wait = assess(claim, claim.cost)
    if operation >= AMEND then
      claim.fits, claim.wait = true, 0
    elseif not claim.fits then
      refused_groups = refused_groups or {}
      refused_groups[claim.group] = true
    end
  end
  for index = 1, count do
    local claim = claims[index]
    local is_refused = refused_groups and (refused_groups[0] or refused_groups[claim.group])
    if operation == AMEND or (operation == TAKE and not is_refused) then
      local _
      charge(claim)
      _, claim.used, claim.reset = assess(claim, 0)
    end
    answers[#answers + 1] = pack(ANSWER, claim.fits and 1 or 0, claim.used, claim.reset, claim.wait, claim.charged_at)
  end
end

while position < #jobs do run_job() end

-- Redis is slow to make text of a number, and most keys of a batch get the same one.
local ttl_texts = {}
for key, expiry in pairs(expiries) do
  local ttl = expiry - now + ttl_slack
  local ttl_text = ttl_texts[ttl] or string.format('%d', ttl)
  ttl_texts[ttl] = ttl_text
  if expiry == 0 or ttl <= 0 then
    redis.call('DEL', key)
  elseif stored[key] then
    redis.call('SET', key, records[key], 'PX', ttl_text)
  elseif not redis.call('SET', key, records[key], 'PX', ttl_text, 'NX') then
    -- MGET showed nothing, yet the key exists: it holds another type.
    redis.call('SET', key, records[key], 'PX', ttl_text)
    corrupt = corrupt + 1
  end
end

return pack('<dd', now, corrupt) .. table.concat(answers)
