package config

import (
	"fmt"
	"reflect"
	"strings"
	"unicode"

	"github.com/lispms/lispms/server"
	"github.com/lispms/lispms/wire"
)

// Describe returns c as a tree for JSON, in the file's own keys and notation.
// Secrets are hidden, and what is unset is left out.
func Describe(c server.Config) map[string]any {
	tree := describe(reflect.ValueOf(c)).(map[string]any)
	set := func(section, key string, value any) { tree[section].(map[string]any)[key] = value }
	for _, section := range []string{"listen", "admin", "state", "sessions"} {
		if tree[section] == nil {
			tree[section] = map[string]any{}
		}
	}
	for key, addresses := range map[string][]string{"udp": c.Listen.UDP, "tcp": c.Listen.TCP, "quic": c.Listen.QUIC, "sctp": c.Listen.SCTP} {
		set("listen", key, append([]string{}, addresses...))
	}
	if c.Admin.Listen == "" {
		set("admin", "listen", off)
	}
	if c.State.Dir == "" {
		set("state", "dir", off)
	}
	if len(c.Cluster.Etcd) == 0 {
		delete(tree, "cluster")
	}
	tree["sessions"] = map[string]any{"admit": admitRBit}
	if c.Sessions.AdmitAuthenticated {
		set("sessions", "admit", admitAuthenticated)
	}
	return tree
}

// describe returns nil for what is unset.
func describe(v reflect.Value) any {
	switch v.Interface().(type) {
	case bool, uint8, uint16, wire.Action: // Their zero is a setting like any other.
	default:
		if v.IsZero() {
			return nil
		}
	}
	if text, ok := v.Interface().(fmt.Stringer); ok {
		return text.String()
	}
	switch v.Kind() {
	case reflect.Struct:
		tree := map[string]any{}
		for field, content := range v.Fields() {
			if !isSetting(field) {
				continue
			}
			if described := describe(content); described != nil {
				tree[keyOf(field.Name)] = described
			}
		}
		return tree
	case reflect.Slice:
		list := make([]any, v.Len())
		for i := range list {
			list[i] = describe(v.Index(i))
		}
		return list
	}
	return v.Interface()
}

func isSetting(field reflect.StructField) bool {
	return field.IsExported() && field.Name != "Logger" && field.Type.Kind() != reflect.Func
}

// keyOf spells a field of server.Config as the file does.
func keyOf(field string) string {
	field = strings.NewReplacer("PubSub", "Pubsub", "LISPSec", "LispSec", "XTRID", "XtrId").Replace(field)
	var key strings.Builder
	for i, r := range field {
		if i > 0 && unicode.IsUpper(r) && unicode.IsLower(rune(field[i-1])) {
			key.WriteByte('-')
		}
		key.WriteRune(unicode.ToLower(r))
	}
	return key.String()
}
