#!/usr/bin/env perl
# A component and its client: `greeter.pl serve WIRE` answers until it gets <stop/>, and `greeter.pl ask XML` asks it.
use v5.26;
use warnings;
use Encode qw(decode_utf8 encode_utf8);
use IO::Socket::INET;
use SSS::CommLib;

# Answers one client until it leaves, and says whether it asked for a stop.
sub answer {
    my ($library, $client) = @_;
    my $handle  = $library->ServerInit($client);
    my $request = '';
    printf "serving '%s' at %s\n", encode_utf8($library->PeerName($handle)), $library->PeerAddress($handle);
    while ($request ne '<stop/>' && defined(my $next = eval { $library->RecvMessage($handle) })) {
        $request = $next;
        $library->SendMessage($handle, qq{<hello from="perl">$request</hello>});
    }
    $library->ServerClose($handle);
    return $request eq '<stop/>';
}

sub serve {
    my ($library, $wire) = @_;
    my $listener = IO::Socket::INET->new(LocalAddr => '127.0.0.1', Listen => 16) or die "greeter: $!\n";
    my @location = ('greeter', '127.0.0.1', $listener->sockport, $wire);
    $library->SDRegister(@location);
    until (eval { answer($library, scalar $listener->accept) }) {
        warn "greeter: $@\n" if $@;
    }
    return $library->SDRemove(@location);
}

sub ask {
    my ($library, $request) = @_;
    my $handle = $library->ClientInit('greeter');
    $library->SendMessage($handle, decode_utf8($request));
    say encode_utf8($library->RecvMessage($handle));
    return $library->ClientClose($handle);
}

@ARGV == 2 or die "usage: greeter.pl serve WIRE | greeter.pl ask XML\n";
my ($mode, $argument) = @ARGV;
if ($mode eq 'serve') {
    serve(SSS::CommLib->new, $argument);
}
else {
    ask(SSS::CommLib->new, $argument);
}
