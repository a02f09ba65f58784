-- A Wireshark dissector for CloudBurst, wire version 1.
-- docs/wireshark.md shows its use. The section numbers are those of docs/protocol.md.

local proto = Proto("cloudburst", "CloudBurst")

local VERSION = 1
local COMMON_SIZE = 14 -- the bytes that mean the same in every version
local MAX_MESSAGE, MAX_PARTS = 93440, 128
local BUNDLE_CONN = UInt64(0xffffffff, 0x3fffffff) -- its unordered messages are bundles

-- Fields

local fields = {}

local function field(kind, name, label, ...)
  fields[name] = ProtoField[kind]("cloudburst." .. name, label, ...)
end

local function flag(name, label, mask)
  field("bool", name, label, 8, nil, mask)
end

local type_names = { [0] = "Version", "Hello", "Cookie", "Session", "Reset" }
local kind_names = {
  [0] = "Padding", "Join", "Feedback", "Stop", "Gone", "Stream symbol", "Unordered symbol",
  [128] = "Announce", [129] = "Marks", [130] = "Credit", [131] = "Backlog", [132] = "Piece", [133] = "Address",
}
local feature_names = { "Marks", "Allowances", "Bundles", "Direct", "Migration", "DelayedAcks" } -- from bit 0
local stop_flags = { "Open", "Fin", "Closed", "Unread", "Abort", "Ask", "Unordered" } -- from bit 0

field("uint32", "crc", "CRC32C", base.HEX)
field("uint8", "version", "Version")
field("uint8", "type", "Type", base.DEC, type_names)
field("uint64", "id", "ID", base.HEX)
field("uint64", "instance", "Instance", base.HEX)
flag("closing", "Closing", 0x01)
field("bytes", "cookie", "Cookie")
field("uint8", "slot", "Slot", base.DEC, nil, 0x1f)
flag("counted", "Ack-eliciting", 0x80)
flag("urgent", "Immediate ACK", 0x40)
flag("delay_ack", "ACK may be delayed", 0x20)
field("uint32", "seq", "Sequence number")
field("uint8", "frame", "Frame", base.DEC, kind_names)
field("uint32", "padding", "Bytes of padding")
field("uint64", "conn", "Connection")

flag("join.first", "First", 0x01)
field("uint32", "join.epoch", "Epoch")

field("uint64", "feedback.bad", "Bad paths", base.HEX)
field("uint8", "report.slot", "ACK of slot")
field("uint32", "report.highest", "Highest")
field("uint32", "report.count", "Count")
field("uint64", "report.recent", "Recent", base.HEX)
field("uint16", "report.hold", "Hold in microseconds")

for i, name in ipairs(stop_flags) do
  flag("stop." .. name:lower(), name, bit.lshift(1, i - 1))
end
for _, name in ipairs({ "Serial", "Echo", "Port", "Received", "Window", "Final", "Floor", "Base" }) do
  field("uint64", "stop." .. name:lower(), name)
end
field("uint64", "stop.done", "Done", base.HEX)
field("uint64", "need.message", "Need of message")
field("uint8", "need.symbols", "Further symbols")

field("uint64", "symbol.offset", "Offset in the stream")
field("uint64", "symbol.number", "Message number")
field("uint8", "symbol.code", "Code")
field("uint24", "symbol.size", "Message size")
field("uint32", "symbol.index", "Index")
field("uint32", "symbol.parts", "Parts of the message")
field("bool", "symbol.source", "A part as it is, not coded")
field("bytes", "symbol.data", "Symbol")

field("uint64", "announce.features", "Features", base.HEX)
for _, name in ipairs(feature_names) do
  field("bool", "announce." .. name:lower(), name)
end
field("uint16", "announce.port", "Direct port")
field("ipv4", "announce.ipv4", "Direct address")
field("ipv6", "announce.ipv6", "Direct address")
field("bool", "address.closing", "Closing", 8, nil, 0x01)
field("uint16", "address.port", "Port")
field("ipv4", "address.ipv4", "Address")
field("ipv6", "address.ipv6", "Address")
field("uint8", "mark.slot", "Marks of slot", base.DEC, nil, 0x1f)
flag("mark.plain", "Arrived without ECN", 0x80)
field("uint16", "mark.count", "Marked packets")
field("uint64", "allowance.serial", "Serial")
field("uint64", "allowance.bytes", "Bytes of credit")
field("uint64", "backlog", "Bytes waiting")
field("uint64", "piece.offset", "Offset in the stream")
field("bytes", "piece.data", "Data")
field("uint64", "bundle", "Bundle")
field("bytes", "optional", "Body of an unknown frame")

proto.fields = fields

local bad_crc = ProtoExpert.new("cloudburst.bad_crc", "Wrong checksum", expert.group.CHECKSUM, expert.severity.ERROR)
local malformed = ProtoExpert.new("cloudburst.malformed", "Not valid", expert.group.MALFORMED, expert.severity.ERROR)
local cut_short = ProtoExpert.new("cloudburst.cut_short", "Cut short by the capture", expert.group.UNDECODED,
  expert.severity.NOTE)
proto.experts = { bad_crc, malformed, cut_short }

-- A Reader walks over tvb from pos to limit, and adds what it reads to a tree.
-- Bytes that break the format raise a table, which tells them from a fault of ours.

local Reader = {}
Reader.__index = Reader

-- uncaptured is how many more bytes the packet had on the wire.
local function reader(tvb, pos, limit, uncaptured)
  return setmetatable({ tvb = tvb, pos = pos, limit = limit, uncaptured = uncaptured or 0 }, Reader)
end

local function require_that(ok, complaint)
  if not ok then error({ complaint = complaint }) end
end

function Reader:left() return self.limit - self.pos end

function Reader:take(size)
  require_that(size <= self:left(), "It ends within a field")
  self.pos = self.pos + size
  return self.tvb(self.pos - size, size)
end

-- fixed returns the field's bytes, and its item in the tree.
function Reader:fixed(tree, name, size)
  local range = self:take(size)
  return range, tree:add(fields[name], range)
end

-- leb128 returns a varint's value as a UInt64, and its bytes.
function Reader:leb128()
  local start, value = self.pos, UInt64(0)
  for shift = 0, 63, 7 do
    local byte = self:take(1):uint()
    value = value:bor(UInt64(byte % 128):lshift(shift))
    if byte < 128 and (shift < 63 or byte < 2) then return value, self.tvb(start, self.pos - start) end
  end
  require_that(false, "A varint has more than 64 bits")
end

-- varint shows the value plus origin, if given. It returns that, and the item.
function Reader:varint(tree, name, origin)
  local value, range = self:leb128()
  value = value + (origin or 0)
  return value, tree:add(fields[name], range, value)
end

function Reader:padding(tree)
  local size = self:left()
  if size > 0 then tree:add(fields.padding, self:take(size), size) end
end

-- Frames (§3). Each function reads what follows the kind, and may return a few words on it.

local frames = {}

local function conn_name(conn) return conn == BUNDLE_CONN and "bundles" or tostring(conn) end

frames[0] = Reader.padding

frames[1] = function(r, tree)
  local first = r:fixed(tree, "join.first", 1):uint() % 2 == 1
  r:fixed(tree, "join.epoch", 4)
  r:fixed(tree, "cookie", 24)
  return first and "first" or nil
end

frames[2] = function(r, tree)
  r:varint(tree, "feedback.bad")
  for _ = 1, r:take(1):uint() do
    local slot, report = r:fixed(tree, "report.slot", 1)
    require_that(slot:uint() < 32, "No such slot")
    r:fixed(report, "report.highest", 4)
    r:fixed(report, "report.count", 4)
    r:fixed(report, "report.recent", 8)
    r:fixed(report, "report.hold", 2)
  end
end

local function needs(r, tree, origin)
  for _ = 1, r:take(1):uint() do
    local _, need = r:varint(tree, "need.message", origin)
    r:fixed(need, "need.symbols", 1)
  end
end

frames[3] = function(r, tree) -- §6
  local flags, set, words = r:take(1), {}, {}
  for i, name in ipairs(stop_flags) do
    tree:add(fields["stop." .. name:lower()], flags)
    set[name] = flags:bitfield(8 - i) == 1
    if set[name] then words[#words + 1] = " " .. name end
  end
  local conn = r:varint(tree, "conn")
  r:varint(tree, "stop.serial")
  r:varint(tree, "stop.echo")
  r:varint(tree, "stop.port")
  local received = r:varint(tree, "stop.received")
  r:varint(tree, "stop.window")
  needs(r, tree, received)
  if set.Fin then r:varint(tree, "stop.final") end
  if set.Unordered then
    r:varint(tree, "stop.floor")
    local origin = r:varint(tree, "stop.base")
    r:varint(tree, "stop.done")
    needs(r, tree, origin)
  end
  return ("conn=%s received=%s%s"):format(conn_name(conn), tostring(received), table.concat(words))
end

frames[4] = function(r, tree)
  return "conn=" .. tostring((r:varint(tree, "conn")))
end

-- symbol leaves a bundle's symbol in r.bundle.
local function symbol(r, tree, name, least_size)
  local conn = r:fixed(tree, "conn", 8):uint64()
  local message = r:fixed(tree, "symbol." .. name, 8):uint64()
  local code = r:fixed(tree, "symbol.code", 1):uint()
  local size = r:fixed(tree, "symbol.size", 3):uint()
  local index = r:fixed(tree, "symbol.index", 4):uint()
  local length = r:left() + r.uncaptured
  require_that(size >= least_size and size <= MAX_MESSAGE, "No message has that size")
  require_that(length >= 1 and length <= math.max(size, 1), "The symbol does not fit its message")
  local parts = math.max(1, math.ceil(size / length))
  require_that(parts <= MAX_PARTS, "The message has too many parts")
  local source = code == 0 and index < parts
  tree:add(fields["symbol.parts"], parts):set_generated()
  tree:add(fields["symbol.source"], source):set_generated()
  local data = r:left() > 0 and r:fixed(tree, "symbol.data", r:left())

  if name == "number" and conn == BUNDLE_CONN and size > 0 and r.uncaptured == 0 and (source or parts == 1) then
    r.bundle = { number = message, size = size, parts = parts, part = index % parts + 1, data = data }
  end
  return ("conn=%s %s=%s size=%d index=%d/%d"):format(conn_name(conn), name, tostring(message), size, index, parts)
end

frames[5] = function(r, tree) return symbol(r, tree, "offset", 1) end
frames[6] = function(r, tree) return symbol(r, tree, "number", 0) end

-- Optional frames (§8). Their readers end with the frame's body.

local function address(r, tree, prefix)
  r:fixed(tree, prefix .. ".port", 2)
  require_that(r:left() == 4 or r:left() == 16, "No address has that size")
  r:fixed(tree, prefix .. (r:left() == 4 and ".ipv4" or ".ipv6"), r:left())
end

frames[128] = function(r, tree)
  local features, item = r:varint(tree, "announce.features")
  local names = {}
  for i, name in ipairs(feature_names) do
    local set = features:rshift(i - 1):lower() % 2 == 1
    item:add(fields["announce." .. name:lower()], set)
    if set then names[#names + 1] = name end
  end
  if r:left() > 0 then address(r, tree, "announce") end
  return table.concat(names, " ")
end

frames[129] = function(r, tree)
  while r:left() > 0 do
    local slot, mark = r:fixed(tree, "mark.slot", 1)
    mark:add(fields["mark.plain"], slot)
    r:fixed(mark, "mark.count", 2)
  end
end

frames[130] = function(r, tree)
  r:varint(tree, "allowance.serial")
  return tostring((r:varint(tree, "allowance.bytes")))
end

frames[131] = function(r, tree)
  return tostring((r:varint(tree, "backlog")))
end

frames[132] = function(r, tree)
  local conn = r:varint(tree, "conn")
  local offset = r:varint(tree, "piece.offset")
  local data = r:fixed(tree, "piece.data", math.max(r:left(), 1))
  return ("conn=%s offset=%s size=%d"):format(tostring(conn), tostring(offset), data:len())
end

frames[133] = function(r, tree)
  local flags = r:fixed(tree, "address.closing", 1)
  address(r, tree, "address")
  if flags:uint() % 2 == 1 then return "Closing" end
end

local function unknown(r, tree)
  if r:left() > 0 then r:fixed(tree, "optional", r:left()) end
end

-- body returns a Reader of an optional frame's body, and steps over that.
function Reader:body()
  local size = self:leb128():tonumber()
  self:take(size)
  return reader(self.tvb, self.pos - size, self.pos)
end

local function frame(r, tree, info)
  local start = r.pos
  local range, item = r:fixed(tree, "frame", 1)
  local kind = range:uint()
  require_that(frames[kind] or kind >= 128, "No such kind of frame")
  local words = (frames[kind] or unknown)(kind >= 128 and r:body() or r, item)
  item:set_len(r.pos - start)
  if words then item:append_text(", " .. words) end
  if kind ~= 0 then
    info[#info + 1] = (kind_names[kind] or "Optional " .. kind) .. (words and "(" .. words .. ")" or "")
  end
end

-- Bundles (§8) are put together from their source symbols.

local gathered, completed -- parts by bundle and end; contents by the symbol that completed them

function proto.init()
  gathered, completed = {}, {}
end

-- gather returns a bundle's contents with the first symbol that completes it. Each
-- direction numbers its own bundles, and a packet does not say which way it goes.
-- But the server's end is the source of all that go one way, and the destination of
-- all that go the other, so a part is filed under both its ends.
local function gather(b, session, pinfo)
  local name = ("%s %s %d %d"):format(session, tostring(b.number), b.size, b.data:len())
  local ends = {
    ("%s from %s %d"):format(name, tostring(pinfo.src), pinfo.src_port),
    ("%s to %s %d"):format(name, tostring(pinfo.dst), pinfo.dst_port),
  }
  if gathered[ends[1]] == "done" or gathered[ends[2]] == "done" then return nil end
  for _, key in ipairs(ends) do
    local parts = gathered[key] or { count = 0 }
    gathered[key] = parts
    if not parts[b.part] then parts[b.part], parts.count = b.data:bytes():tohex(), parts.count + 1 end
    if parts.count == b.parts then
      gathered[ends[1]], gathered[ends[2]] = "done", "done"
      return table.concat(parts):sub(1, 2 * b.size)
    end
  end
end

local function bundle(b, session, pinfo, tree, info)
  local here = pinfo.number .. " " .. b.data:offset()
  if not pinfo.visited then completed[here] = gather(b, session, pinfo) end
  if not completed[here] then return end
  local tvb = ByteArray.new(completed[here]):tvb("Bundle " .. tostring(b.number))
  local r, item, inside = reader(tvb, 0, tvb:len()), tree:add(fields.bundle, tvb(), b.number), {}
  while r:left() > 0 do frame(r, item, inside) end
  info[#info + 1] = ("Bundle(%d frames)"):format(#inside)
end

-- Packets (§2)

local function packet(r, pinfo, tree, info)
  r:fixed(tree, "crc", 4)
  local version = r:fixed(tree, "version", 1):uint()
  local name = type_names[r:fixed(tree, "type", 1):uint()]
  local id = r:fixed(tree, "id", 8)
  if version ~= VERSION and name ~= "Version" then
    info[1] = "Unknown version " .. version
    return
  end
  require_that(name, "No such type of packet")
  info[1] = name .. " " .. id:range(0, 4):bytes():tohex(true)

  if name == "Hello" then
    require_that(r:left() >= 33, "A Hello has at least 47 bytes")
    r:padding(tree)
  elseif name == "Cookie" then
    r:fixed(tree, "instance", 8)
    if r:fixed(tree, "closing", 1):uint() % 2 == 1 then info[2] = "closing" end
    r:fixed(tree, "cookie", 24)
  elseif name == "Reset" then
    r:fixed(tree, "instance", 8)
  elseif name == "Session" then
    local path = r:fixed(tree, "slot", 1)
    tree:add(fields.counted, path)
    tree:add(fields.urgent, path)
    tree:add(fields.delay_ack, path)
    local seq = r:fixed(tree, "seq", 4):uint()
    info[2] = "slot=" .. path:uint() % 32 .. (path:uint() >= 128 and " seq=" .. seq or "")
    while r:left() > 0 do frame(r, tree, info) end
    if r.bundle and r.checked then bundle(r.bundle, id:bytes():tohex(), pinfo, tree, info) end
  end
end

local band, bxor, rshift = bit.band, bit.bxor, bit.rshift
local crc_table = {}
for i = 0, 255 do
  local crc = i
  for _ = 1, 8 do crc = bxor(rshift(crc, 1), band(crc, 1) * 0x82f63b78) end
  crc_table[i] = crc
end

-- packet_end returns where the packet at pos ends, or nil if its checksum fits no
-- length. A capture on a host with segmentation or receive offload shows a train
-- of packets as one datagram, and only the checksums tell where to cut it.
local function packet_end(tvb, pos)
  if tvb:len() - pos < COMMON_SIZE then return nil end
  local bytes, want, crc = tvb:raw(), bit.bnot(tvb(pos, 4):int()), -1
  for i = pos + 5, #bytes do
    crc = bxor(crc_table[band(bxor(crc, bytes:byte(i)), 0xff)], rshift(crc, 8))
    if crc == want and i - pos >= COMMON_SIZE then return i end
  end
end

-- dissect shows one packet, and returns its end and its summary.
local function dissect(tvb, pos, pinfo, root)
  local checked = packet_end(tvb, pos)
  local r, info = reader(tvb, pos, checked or tvb:len(), not checked and tvb:reported_len() - tvb:len()), {}
  r.checked = checked
  local tree = root:add(proto, tvb(pos, r:left()))

  local ok, problem = pcall(packet, r, pinfo, tree, info)
  if not ok and type(problem) ~= "table" then error(problem, 0) end
  if r.uncaptured > 0 then
    tree:add_proto_expert_info(cut_short)
  elseif not checked then
    tree:add_proto_expert_info(bad_crc)
    info[#info + 1] = "[wrong checksum]"
  elseif not ok then
    tree:add_proto_expert_info(malformed, problem.complaint)
    info[#info + 1] = "[not valid]"
  end
  return r.limit, table.concat(info, " ")
end

function proto.dissector(tvb, pinfo, root)
  if tvb:len() == 0 then return 0 end
  local pos, summary = dissect(tvb, 0, pinfo, root)
  local more = 0
  while pos < tvb:len() do
    pos, more = dissect(tvb, pos, pinfo, root), more + 1
  end
  pinfo.cols.protocol = "CloudBurst"
  pinfo.cols.info = summary .. (more > 0 and (" [and %d more]"):format(more) or "")
  return pos
end

-- CloudBurst has no port of its own. One good checksum claims a UDP flow.
proto:register_heuristic("udp", function(tvb, pinfo, root)
  if tvb:len() < COMMON_SIZE or tvb(4, 1):uint() ~= VERSION or not packet_end(tvb, 0) then return false end
  pinfo.conversation = proto
  proto.dissector(tvb, pinfo, root)
  return true
end)
DissectorTable.get("udp.port"):add_for_decode_as(proto)
