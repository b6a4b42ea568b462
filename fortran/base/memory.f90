!> Asks for memory ahead of code whose automatic arrays would end the program if there were none.
module dynowrap_memory
   use, intrinsic :: iso_fortran_env, only: int64
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private
   public :: can_allocate

   real(wp), parameter :: always_there = 2.0e5_wp
contains
   !> The pages are never touched, so this costs little.
   logical function can_allocate(numbers)
      real(wp), intent(in) :: numbers
      real(wp), allocatable, volatile :: probe(:)
      integer :: error

      error = 0
      if (numbers > always_there) allocate (probe(int(min(numbers, 1.0e17_wp), int64)), stat=error)
      can_allocate = error == 0
   end function can_allocate
end module dynowrap_memory
