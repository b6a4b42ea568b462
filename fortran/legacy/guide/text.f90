!> Numbers as text, for messages and reports.
module dynowrap_guide_text
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private
   public :: text, element

   interface text
      module procedure integer_text, real_text
   end interface text
contains
   ! The lengths are computed beforehand, because gfortran keeps a deferred result length in static storage,
   ! which threads would share.
   pure integer function width(value)
      integer, intent(in) :: value
      character(len=11) :: buffer

      write (buffer, "(i0)") value
      width = len_trim(buffer)
   end function width

   pure function integer_text(value) result(string)
      integer, intent(in) :: value
      character(len=width(value)) :: string

      write (string, "(i0)") value
   end function integer_text

   pure function padded(value) result(string)
      real(wp), intent(in) :: value
      character(len=16) :: string

      write (string, "(1pg16.7)") value
      string = adjustl(string)
   end function padded

   pure function real_text(value) result(string)
      real(wp), intent(in) :: value
      character(len=len_trim(padded(value))) :: string

      string = padded(value)
   end function real_text

   !> An array element such as u(1,3), padded with blanks.
   pure function element(name, indices) result(string)
      character(len=*), intent(in) :: name
      integer, intent(in) :: indices(:)
      character(len=48) :: string

      write (string, "(a, '(', *(i0, :, ','))") name, indices
      string = trim(string)//")"
   end function element
end module dynowrap_guide_text
