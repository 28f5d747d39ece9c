package SSS::CommLib;

use v5.26;
use warnings;
use Encode qw(decode_utf8 encode_utf8);
use FFI::Platypus 2.00;
use List::Util qw(min);
use SSS::Error;
use Time::HiRes qw(CLOCK_MONOTONIC clock_gettime);

# Perl runs signal handlers only between calls into C, so RecvMessage waits in slices of this length.
my $SLICE_SECONDS = 0.05;
my $INFINITY      = 9**9**9;

my $ffi = FFI::Platypus->new(api => 2, lib => 'libsss.so');
$ffi->find_symbol('SSS_Create') or die "cannot load libsss.so; install it, or name its folder in LD_LIBRARY_PATH\n";

my %parameters = (
    SetTimeout  => ['double'],
    SDRegister  => [qw(string string int string)],
    SDRemove    => [qw(string string int string)],
    ServerInit  => ['int'],
    PeerName    => ['string'],
    PeerAddress => ['string'],
    ClientInit  => ['string'],
    ServerClose => ['string'],
    ClientClose => ['string'],
    SendMessage => [qw(string string)],
    RecvMessage => ['string'],
);
my %returns_text = map { $_ => 1 } qw(ServerInit PeerName PeerAddress ClientInit RecvMessage);
my %c = map { $_ => $ffi->function("SSS_$_", ['opaque', @{ $parameters{$_} }], $returns_text{$_} ? 'opaque' : 'int') }
  keys %parameters;
$c{Create}        = $ffi->function(SSS_Create        => ['string'] => 'opaque');
$c{Free}          = $ffi->function(SSS_Free          => ['opaque'] => 'int');
$c{FreeString}    = $ffi->function(SSS_FreeString    => ['opaque'] => 'void');
$c{LastError}     = $ffi->function(SSS_LastError     => []         => 'string');
$c{LastErrorCode} = $ffi->function(SSS_LastErrorCode => []         => 'int');

sub new {
    my ($class, $config) = @_;
    return bless { sss => $c{Create}->call($config) // _fail(), timeout => 30 }, $class;
}

sub SDRegister  { my ($self, @arguments) = @_; return $self->_call(SDRegister  => @arguments) }
sub SDRemove    { my ($self, @arguments) = @_; return $self->_call(SDRemove    => @arguments) }
sub PeerName    { my ($self, @arguments) = @_; return $self->_call(PeerName    => @arguments) }
sub PeerAddress { my ($self, @arguments) = @_; return $self->_call(PeerAddress => @arguments) }
sub ClientInit  { my ($self, @arguments) = @_; return $self->_call(ClientInit  => @arguments) }
sub ClientClose { my ($self, @arguments) = @_; return $self->_call(ClientClose => @arguments) }
sub ServerClose { my ($self, @arguments) = @_; return $self->_call(ServerClose => @arguments) }
sub SendMessage { my ($self, @arguments) = @_; return $self->_call(SendMessage => @arguments) }

sub SetTimeout {
    my ($self, @arguments) = @_;
    my $result = $self->_call(SetTimeout => @arguments);
    $self->{timeout} = $arguments[0] // 0;
    return $result;
}

sub RecvMessage {
    my ($self, @arguments) = @_;
    _check(RecvMessage => @arguments);
    my $timeout  = $self->{timeout};
    my $deadline = clock_gettime(CLOCK_MONOTONIC) + ($timeout > 0 ? $timeout : $INFINITY);
    while ((my $left = $deadline - clock_gettime(CLOCK_MONOTONIC)) > 0) {
        my $text = $self->_receive_within(min($left, $SLICE_SECONDS), @arguments);
        return $text if defined $text;
    }
    return SSS::Error->throw(SSS::Error::TIMEOUT, "gave up after the timeout of ${timeout}s");
}

sub ServerInit {
    my ($self, $socket) = @_;
    my $number = defined $socket && $socket =~ /\A\d+\z/ ? $socket : eval { fileno $socket };
    return $self->_call(ServerInit => $number // -1);
}

# A new thread gets no copy of the object, since destroying that copy would free the C object.
sub CLONE_SKIP { return 1 }

sub DESTROY {
    my ($self) = @_;
    $c{Free}->call($self->{sss}) if ${^GLOBAL_PHASE} ne 'DESTRUCT';
    return;
}

sub _call {
    my ($self, $name, @arguments) = @_;
    _check($name, @arguments);
    my $result = $c{$name}->call($self->{sss}, _encode(@arguments));
    return _take_text($result // _fail()) if $returns_text{$name};
    _fail() if $result != 0;
    return 1;
}

# Waits for one message, and returns undef if none comes in time.
sub _receive_within {
    my ($self, $seconds, @arguments) = @_;
    my $sss = $self->{sss};
    my ($handle) = _encode(@arguments);

    # Signal handlers run between statements. These calls are one statement, so that no handler runs with the short
    # timeout, or replaces the error before it is read.
    my (undef, $result, $code, $cause) = (
        $c{SetTimeout}->call($sss, $seconds),
        scalar $c{RecvMessage}->call($sss, $handle),
        $c{LastErrorCode}->call,
        $c{LastError}->call,
        $c{SetTimeout}->call($sss, $self->{timeout}),
    );
    return _take_text($result) if defined $result;
    return if $code == SSS::Error::TIMEOUT;
    return SSS::Error->throw($code, decode_utf8($cause));
}

sub _check {
    my ($name, @arguments) = @_;
    my $wanted = @{ $parameters{$name} };
    SSS::Error->throw(SSS::Error::ARGUMENT, "$name takes $wanted arguments") if @arguments != $wanted;
    SSS::Error->throw(SSS::Error::ARGUMENT, 'a string has a NUL byte inside') if grep { defined && /\0/ } @arguments;
    return;
}

sub _encode {
    my (@arguments) = @_;
    return map { defined ? encode_utf8($_) : undef } @arguments;
}

sub _take_text {
    my ($pointer) = @_;
    my $text = decode_utf8($ffi->cast(opaque => 'string', $pointer));
    $c{FreeString}->call($pointer);
    return $text;
}

sub _fail {
    return SSS::Error->throw($c{LastErrorCode}->call, decode_utf8($c{LastError}->call));
}

1;

__END__

=head1 NAME

SSS::CommLib - SSSlib for Perl

=head1 SYNOPSIS

    my $library = SSS::CommLib->new;    # or ->new($path_of_sss_conf)
    my $handle  = $library->ClientInit('service-directory');
    $library->SendMessage($handle, '<get-info/>');
    print $library->RecvMessage($handle);
    $library->ClientClose($handle);

=head1 DESCRIPTION

The methods are the calls of F<sss.h>: SDRegister, SDRemove, ServerInit, PeerName, PeerAddress, ClientInit,
ServerClose, ClientClose, SendMessage, RecvMessage and SetTimeout. Text is in characters.
ServerInit takes a socket or its number.
A call that fails dies with an L<SSS::Error>. Signal handlers run while RecvMessage waits.

=cut
