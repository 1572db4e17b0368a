package config

import (
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/lispms/lispms/internal/textfile"
	"github.com/lispms/lispms/wire"
)

// verbatim returns a scalar as it was typed, whatever type YAML would give it.
func (v value) verbatim() (string, bool) {
	switch {
	case !v.isScalar():
		v.failf("want one value; put quotes around one that starts with [ or {, or ends in a colon")
	case v.node.Style&yaml.TaggedStyle != 0 && v.node.Tag != "!!str":
		v.failf("put quotes around a value that starts with !")
	case v.node.Value == "":
		v.failf("has no value; put quotes around one that starts with # or &")
	case textfile.Garbled(v.node.Value):
		v.failf(textfile.NotUTF8)
	default:
		return v.node.Value, true
	}
	return "", false
}

// text returns a scalar that may be shown in an error.
func (v value) text() (string, bool) {
	text, ok := v.verbatim()
	for _, key := range []string{" secret:", " token:", " password:"} {
		if v.node.Style == 0 && strings.Contains(strings.ToLower(text), key) {
			v.failf("runs into the next key; a comma or a space is missing")
			return "", false
		}
	}
	return textfile.Trim(text), ok
}

func scalar[T any](to *T, parse func(string) (T, error)) setter {
	return func(v value) {
		text, ok := v.text()
		if !ok {
			return
		}
		parsed, err := parse(text)
		if err != nil {
			v.failf("%v", err)
			return
		}
		*to = parsed
	}
}

// tunable is a scalar whose zero leaves the default in place.
func tunable[T comparable](to *T, parse func(string) (T, error)) setter {
	return func(v value) {
		var parsed, zero T
		if scalar(&parsed, parse)(v); parsed != zero {
			*to = parsed
		}
	}
}

func str(to *string) setter {
	return scalar(to, func(text string) (string, error) { return text, nil })
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, fmt.Errorf("%q is not true or false", text)
}

func boolean(to *bool) setter { return scalar(to, parseBool) }

// unsigned reads decimal digits only: 010 is ten, where YAML would say eight.
func unsigned[T uint8 | uint16 | uint32](to *T) setter {
	return scalar(to, func(text string) (T, error) {
		n, err := strconv.ParseUint(text, 10, 32)
		if err != nil || n > uint64(^T(0)) {
			return 0, fmt.Errorf("%q is not a number from 0 to %d", text, ^T(0))
		}
		return T(n), nil
	})
}

func parseCount(text string) (int, error) {
	n, err := strconv.ParseInt(strings.ReplaceAll(text, "_", ""), 10, 32)
	if err != nil {
		return 0, fmt.Errorf("%q is not a whole number up to %d", text, math.MaxInt32)
	}
	return int(n), nil
}

func count(to *int) setter { return tunable(to, parseCount) }

func parseSize(text string) (int, error) {
	digits, scale := strings.ToLower(text), 1
	for i, unit := range []string{"kib", "mib", "gib"} {
		if rest, ok := strings.CutSuffix(digits, unit); ok && scale == 1 {
			digits, scale = strings.TrimSpace(rest), 1<<(10*(i+1))
		}
	}
	n, err := parseCount(digits)
	if err != nil || n < 0 || n > math.MaxInt32/scale {
		return 0, fmt.Errorf("%q is not a size below 2GiB, such as 262144, 512KiB or 16MiB", text)
	}
	return n * scale, nil
}

func duration(to *time.Duration) setter {
	return tunable(to, func(text string) (time.Duration, error) {
		d, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(text, " ", "")))
		if err != nil {
			return 0, fmt.Errorf("%q is not a duration with a unit, such as 500ms, 60s, 3m or 24h", text)
		}
		return d, nil
	})
}

func parseIP(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil {
		return addr, fmt.Errorf("%q is not an IP address", text)
	}
	return addr.Unmap(), nil
}

func ip(to *netip.Addr) setter { return scalar(to, parseIP) }

func ipPrefix(to *netip.Prefix) setter {
	return scalar(to, func(text string) (netip.Prefix, error) {
		if addr, err := parseIP(text); err == nil && addr.Zone() == "" {
			return netip.PrefixFrom(addr, addr.BitLen()), nil
		}
		prefix, err := netip.ParsePrefix(text)
		if err != nil {
			return prefix, fmt.Errorf("%q is not an IP address or prefix", text)
		}
		return prefix, nil
	})
}

func xtrID(to *wire.XTRID) setter { return scalar(to, wire.ParseXTRID) }

// named reads the name or the number of a constant from first to last.
func named[T interface {
	~uint8
	fmt.Stringer
}](to *T, first, last T) setter {
	return scalar(to, func(text string) (T, error) {
		var names []string
		for c := first; c <= last; c++ {
			if strings.EqualFold(text, c.String()) || text == strconv.Itoa(int(c)) {
				return c, nil
			}
			names = append(names, c.String())
		}
		return 0, fmt.Errorf("%q is not one of: %s", text, strings.Join(names, ", "))
	})
}

const (
	admitRBit          = "r-bit"
	admitAuthenticated = "authenticated"
)

func parseAdmit(text string) (authenticated bool, err error) {
	if authenticated = strings.EqualFold(text, admitAuthenticated); !authenticated && !strings.EqualFold(text, admitRBit) {
		err = fmt.Errorf("%q is not %s or %s", text, admitRBit, admitAuthenticated)
	}
	return authenticated, err
}

// withEID reads a mapping that has prefix and instance beside the known keys.
// The prefix alone may stand for the mapping.
func withEID(to *wire.EID, known fields) setter {
	return func(v value) {
		if v.isScalar() {
			scalar(to, wire.ParseEID)(v)
			return
		}
		var instance uint32
		var given, bracketed bool
		known["prefix"] = func(v value) {
			bracketed = strings.HasPrefix(textfile.Trim(v.node.Value), "[")
			scalar(to, wire.ParseEID)(v)
		}
		known["instance"] = func(v value) {
			unsigned(&instance)(v)
			given = !v.d.unread[v.path]
		}
		v.mapping(known)
		switch {
		case !given || !to.IsValid():
		case bracketed && to.Instance() != instance:
			v.failf("the prefix is in instance %d, but instance says %d", to.Instance(), instance)
		default:
			*to = to.WithInstance(instance)
		}
	}
}
