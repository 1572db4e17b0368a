package wire

import (
	"encoding/binary"
	"fmt"
	"net"
	"strings"
)

// String returns a readable form in printable ASCII, such as 192.0.2.1 or
// elp(192.0.2.1 strict, 192.0.2.2). An unknown LCAF shows its bytes.
func (a Addr) String() string {
	r := reader{rest: a.append(nil)}
	if r.addr("address"); r.end("address") != nil {
		return fmt.Sprintf("invalid(%x)", []byte(a))
	}
	switch a.afi() {
	case afiNone:
		return "none"
	case afiMAC, afiEUI48:
		return net.HardwareAddr(a[2:]).String()
	case afiName:
		return string(appendName(nil, string(a[2:len(a)-1])))
	case afiLCAF:
		return a.lcafString()
	}
	return a.IP().String()
}

func (a Addr) lcafString() string {
	kind := a[4]
	var parts []string
	r, lead := a.members()
	for len(r.rest) > 0 {
		head := r.take(lead, "LCAF")
		if member := r.addr("LCAF"); r.ok() {
			parts = append(parts, memberString(kind, head, member))
		}
	}
	if !r.ok() || len(parts) == 0 {
		return fmt.Sprintf("lcaf-%d(%x)", kind, []byte(a[lcafHeaderLen:]))
	}
	inner := strings.Join(parts, ", ")
	switch kind {
	case lcafList:
		return "list(" + inner + ")"
	case lcafELP:
		return "elp(" + inner + ")"
	case lcafRLE:
		return "rle(" + inner + ")"
	case lcafGeo:
		return "geo(" + inner + ")"
	}
	return inner
}

func memberString(kind byte, head []byte, member Addr) string {
	text := member.String()
	switch kind {
	case lcafInstance:
		return fmt.Sprintf("[%d]%s", binary.BigEndian.Uint32(head), text)
	case lcafRLE:
		return fmt.Sprintf("%s level %d", text, head[3])
	case lcafELP:
		for i, name := range [...]string{" lookup", " probe", " strict"} {
			if head[1]&(4>>i) != 0 {
				text += name
			}
		}
	case lcafGeo:
		position := angleString(head, "SN") + " " + angleString(head[4:], "WE")
		if altitude := int32(binary.BigEndian.Uint32(head[8:])); altitude != 0x7fffffff {
			position += fmt.Sprintf(" %dm", altitude)
		}
		if member.IsNone() {
			return position
		}
		return position + " " + text
	}
	return text
}

// angleString prints degrees, minutes and seconds. The top bit picks the side.
func angleString(b []byte, sides string) string {
	return fmt.Sprintf("%d:%02d:%02d%c", binary.BigEndian.Uint16(b)&0x7fff, b[2], b[3], sides[b[0]>>7])
}
