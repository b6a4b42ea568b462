!> What SEEK, TPSEEK and PRSEEK do: hand the rest of standard input to the `dynowrap` command.
module dynowrap_deck_calls
   use, intrinsic :: iso_c_binding, only: c_char, c_int, c_null_char
   use, intrinsic :: iso_fortran_env, only: error_unit, input_unit, iostat_eor, output_unit
   implicit none (type, external)
   private
   public :: run_deck

   integer, parameter :: longest_deck = 2**20  !! Above the command's limit, so that it refuses a deck that was cut.
   integer, parameter :: no_minimum = 1, not_found = 127  !! Exit statuses: the command's, and a shell's.

   interface
      integer(c_int) function dynowrap_run_deck(program, deck, length) bind(c)
         import :: c_char, c_int
         implicit none (type, external)
         integer(c_int), value :: length
         ! allow(assumed-size)
         character(kind=c_char), intent(in) :: program(*), deck(*)
      end function dynowrap_run_deck
   end interface
contains
   !> Without arguments there is no way to report that the deck did not run, so that ends the program.
   subroutine run_deck(program)
      character(len=*), intent(in) :: program
      character(len=:), allocatable :: deck
      integer :: length, status

      call read_cards(deck, length)
      ! allow(unchecked-stat)
      flush (output_unit, iostat=status)  ! The program may have closed it.
      status = dynowrap_run_deck(program//c_null_char, deck, length)
      if (status < 0) then
         write (error_unit, "(a)") program//": the command dynowrap could not be run. Set DYNOWRAP to its path."
         status = not_found
      end if
      if (status > no_minimum) stop status, quiet=.true.
   end subroutine run_deck

   !> Through the Fortran unit, whose buffer may already hold cards if the program has read some of its own.
   subroutine read_cards(deck, length)
      character(len=:), allocatable, intent(out) :: deck
      integer, intent(out) :: length
      character(len=80) :: piece
      integer :: got, status

      allocate (character(len=longest_deck + len(piece) + 1) :: deck)
      length = 0
      do while (length < longest_deck)
         read (input_unit, "(a)", advance="no", size=got, iostat=status) piece
         if (status /= 0 .and. status /= iostat_eor) exit
         deck(length + 1:length + got + 1) = piece(:got)//new_line(deck)
         length = length + got + merge(1, 0, status == iostat_eor)
      end do
   end subroutine read_cards
end module dynowrap_deck_calls
