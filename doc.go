package siptrust
