package xtr

import (
	"crypto/x509"
	"reflect"
	"testing"
)

// eachSlice visits the slices below v, each before what it holds.
func eachSlice(path string, v reflect.Value, visit func(path string, slice reflect.Value)) {
	switch v.Kind() {
	case reflect.Slice:
		visit(path, v)
		eachSlice(path+"[0]", v.Index(0), visit)
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() {
				eachSlice(path+"."+field.Name, value, visit)
			}
		}
	}
}

func TestTheETRKeepsNoSliceOfTheCallers(t *testing.T) {
	var config ETRConfig
	config.Session.QUIC.CAs = x509.NewCertPool()
	callers := map[string]uintptr{}
	eachSlice("", reflect.ValueOf(&config).Elem(), func(path string, slice reflect.Value) {
		slice.Set(reflect.MakeSlice(slice.Type(), 1, 1))
		callers[path] = slice.Pointer()
	})
	kept := config.normalized()
	eachSlice("", reflect.ValueOf(kept), func(path string, slice reflect.Value) {
		if slice.Pointer() == callers[path] {
			t.Errorf("%s is shared", path)
		}
	})
	if cas := kept.Session.QUIC.CAs; cas == nil || cas == config.Session.QUIC.CAs {
		t.Error("the CAs were not copied")
	}
}
