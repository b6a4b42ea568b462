!> Takes out the nodes that an earlier, wilder iterate needed. Otherwise a poor guess would slow all that follows it.
module dynowrap_shooting_coarsening
   use dynowrap_kinds, only: wp
   use dynowrap_lane_steps, only: clock_size, scheme_explicit
   use dynowrap_shooting_simulation, only: stability_bound
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: needed_nodes

   real(wp), parameter :: error_order = 6   !! A step's error goes as this power of its length.
   real(wp), parameter :: safety = 0.7_wp   !! Of the length at which a joined step would just be accurate enough.
   integer, parameter :: most_joined = 6    !! An estimate at the level of rounding says no more than that.
contains
   !> For the point evaluated last, from each step's error over what it is allowed.
   function needed_nodes(program, ratios) result(needed)
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: ratios(:)
      logical :: needed(program%nodes)
      real(wp) :: used
      integer :: k, first

      needed = .true.
      used = 0
      first = 1
      do k = 1, size(ratios)
         used = used + ratios(k)**(1/error_order)
         needed(k) = .not. program%mesh(k)%is_cut .or. used > safety .or. k - first >= most_joined
         if (.not. needed(k) .and. program%steps%scheme == scheme_explicit) then
            needed(k) = .not. is_stable(program, first, k)
         end if
         if (.not. needed(k)) cycle
         first = k
         used = ratios(k)**(1/error_order)
      end do
   end function needed_nodes

   !> At rest a step of any length is accurate, but its derivatives would be wild.
   logical function is_stable(program, first, last)
      type(transcription_t), intent(inout) :: program
      integer, intent(in) :: first, last
      real(wp) :: column(program%steps%height)

      column = program%columns(:, first)
      associate (span => program%n + clock_size + 1)
         column(span:span + clock_size - 1) = sum(program%columns(span:span + clock_size - 1, first:last), 2)
      end associate
      is_stable = program%steps%stiffness(column) <= stability_bound
   end function is_stable
end module dynowrap_shooting_coarsening
