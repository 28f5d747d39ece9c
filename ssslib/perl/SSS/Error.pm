package SSS::Error;

use v5.26;
use warnings;
use overload '""' => sub { $_[0]->message }, fallback => 1;

use constant {
    ARGUMENT        => 1,
    CONFIG          => 2,
    NOT_FOUND       => 3,
    UNREACHABLE     => 4,
    AUTHENTICATION  => 5,
    REFUSED         => 6,
    TIMEOUT         => 7,
    CLOSED          => 8,
    OUTCOME_UNKNOWN => 9,
    OTHER           => 10,
};

sub throw {
    my ($class, $code, $message) = @_;
    die bless { code => $code, message => $message }, $class;
}

sub code    { my ($self) = @_; return $self->{code} }
sub message { my ($self) = @_; return $self->{message} }

1;

__END__

=head1 NAME

SSS::Error - why a call of SSS::CommLib failed

=head1 DESCRIPTION

C<message> is also what it prints as. C<code> is one of this package's constants, such as C<SSS::Error::TIMEOUT>,
which are the C<SSS_ERROR_> numbers of F<sss.h>.

=cut
