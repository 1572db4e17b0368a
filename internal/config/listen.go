package config

import (
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/lispms/lispms/server"
)

const (
	controlPort = "4342"
	quicPort    = "4343"
	etcdPort    = "2379"
	off         = "off"
)

// onOff reports the state of a value that is a switch, and whether it is one.
func (v value) onOff() (on, ok bool) {
	on, err := parseBool(strings.TrimSpace(v.node.Value))
	return on, err == nil
}

func listeners(to *[]string, port string) setter {
	return func(v value) {
		switch on, ok := v.onOff(); {
		case isEmpty(v.node):
			v.failf("want an address, a list of them, on or off")
		case ok && on:
			*to = []string{":" + port}
		case ok:
			*to = nil
		default:
			list(to, func(one *string) setter { return listenAddress(one, port) })(v)
		}
	}
}

func adminListener(to *string) setter {
	return func(v value) {
		if on, ok := v.onOff(); !ok {
			_, port, _ := net.SplitHostPort(server.DefaultConfig().Admin.Listen)
			listenAddress(to, port)(v)
		} else if !on {
			*to = ""
		}
	}
}

// listenAddress completes an address, or a bare port, and leaves the judging to Validate.
func listenAddress(to *string, port string) setter {
	return scalar(to, func(text string) (string, error) {
		if _, err := strconv.ParseUint(text, 10, 64); err == nil {
			return ":" + text, nil
		}
		if addr, err := netip.ParseAddrPort(text); err == nil {
			return addr.String(), nil
		}
		return withPort(text, port), nil
	})
}

func etcdEndpoint(to *string) setter {
	return scalar(to, func(text string) (string, error) { return withPort(text, etcdPort), nil })
}

func withPort(text, port string) string {
	if addr, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(text, "["), "]")); err == nil {
		return net.JoinHostPort(addr.String(), port)
	}
	if text == "" || strings.Contains(text, ":") {
		return text
	}
	return text + ":" + port
}
