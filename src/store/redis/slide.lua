-- Decides a batch of the commonest requests, which only take from enforcing sliding windows, as decide.lua would.
-- Each counter is read once and written once. The caller works out each request's answer from what this found.
--
-- KEYS     each counter, once
-- ARGV[1]  the time or 0, and the deadline, as in decide.lua; then for each counter its window, its limit, the units
--          that all jobs want of it, and its TTL as text; then for each job its number of claims, and for each claim
--          the counter's number and the cost
-- Returns  the time; the number of corrupt records; for each counter the units in use and the time of the oldest; and
--          for each counter that lacks room for all jobs, the length of its live entries, and those.
--          It returns only the time, and changes nothing, if it is late or finds a record that needs decide.lua.
--
-- In a cluster this runs once for each request, so it defines no function. A record has a head of 9 bytes (format,
-- total), and entries of 16 (time, units).

local struct, call, keys, arguments = struct, redis.call, KEYS, ARGV[1]
local pack, unpack_at = struct.pack, struct.unpack

local now, deadline, first_counter = unpack_at('<dd', arguments)
if now == 0 then
  local time = call('TIME')
  now = time[1] * 1000 + time[2] / 1000
  now = now - now % 1
end
if now > deadline then return pack('<d', now) end

local count, stored = #keys, call('MGET', unpack(keys))
-- Two places for each counter in both: the answer, and the new record with its TTL.
local found, writes = { now, 0, 0, 0 }, { false, false }
local granted, shortages

-- The first pass expects room for all jobs. If it is wrong, a second one charges only what was granted.
repeat
  local position, is_last_pass = first_counter, true
  for number = 1, count do
    local window, limit, units, ttl
    window, limit, units, ttl, position = unpack_at('<ddds', arguments, position)
    if granted then units = granted[number] end
    local record, used, oldest = stored[number], 0, now
    local start, stop, last_units = 10, 0, 0
    if record then
      local length = #record
      if length < 25 or length > 4096 or length % 16 ~= 9 then return pack('<d', now) end
      local format, total, at, held = unpack_at('<Bddd', record)
      local last_at, last_held = at, held
      if length > 25 then last_at, last_held = unpack_at('<dd', record, length - 15) end
      if not (format == 1 and at >= 0 and at <= last_at and last_at <= now and last_held >= 0) then return pack('<d', now) end
      if last_at + window > now then
        while at + window <= now do
          total, start = total - held, start + 16
          at, held = unpack_at('<dd', record, start)
        end
        if not (total >= last_held and total < 1e30) then return pack('<d', now) end
        used, oldest, stop = total, at, length
        local merges = limit > 128 or length - start >= 2047
        if last_at == now or (merges and last_at * 100 >= now * 100 - now * 100 % window) then
          stop, last_units = length - 16, last_held
        end
      end
    end
    local place = 2 * number
    found[place + 1], found[place + 2] = used, oldest
    if units == 0 then
      writes[place - 1] = false
    elseif used + units > limit then
      local live = used > 0 and record:sub(start) or ''
      shortages, is_last_pass = shortages or {}, false
      shortages[#shortages + 1], writes[place - 1] = pack('<H', #live) .. live, false
    elseif stop < start then
      writes[place - 1] = pack('<Bddd', 1, used + units, now, last_units + units)
    else
      writes[place - 1] = pack('<Bd', 1, used + units) .. record:sub(start, stop) .. pack('<dd', now, last_units + units)
    end
    writes[place] = ttl
  end

  if not is_last_pass then
    local room, limit_at = {}, first_counter
    granted = {}
    for number = 1, count do
      local _, limit
      _, limit, _, _, limit_at = unpack_at('<ddds', arguments, limit_at)
      room[number], granted[number] = limit - found[2 * number + 1], 0
    end
    while position < #arguments do
      local claims, first_claim = unpack_at('<H', arguments, position)
      local fits = true
      position = first_claim + 10 * claims
      for claim = first_claim, position - 1, 10 do
        local number, cost = unpack_at('<Hd', arguments, claim)
        fits = fits and granted[number] + cost <= room[number]
      end
      for claim = first_claim, fits and position - 1 or 0, 10 do
        local number, cost = unpack_at('<Hd', arguments, claim)
        granted[number] = granted[number] + cost
      end
    end
  end
until is_last_pass

for number = 1, count do
  local record, ttl = writes[2 * number - 1], writes[2 * number]
  if record and stored[number] then
    call('SET', keys[number], record, 'PX', ttl)
  elseif record and not call('SET', keys[number], record, 'PX', ttl, 'NX') then
    -- MGET showed nothing, yet the key exists: it holds another type.
    call('SET', keys[number], record, 'PX', ttl)
    found[2] = found[2] + 1
  end
end

local answer = pack(count == 1 and '<dddd' or '<dd' .. string.rep('dd', count), unpack(found))
return shortages and answer .. table.concat(shortages) or answer
