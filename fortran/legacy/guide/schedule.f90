!> Which intervals share their unknowns in each pass: info(9) to info(12).
!>
!> The problem always has all its intervals, since the user's routines number them. A coarse mesh ties neighbours.
module dynowrap_guide_schedule
   use dynowrap_guide_options, only: options_t, info_first_intervals, info_passes, info_period, info_strategy
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private
   public :: pass_count, looseness, pattern

   integer, parameter :: refining = 1, multirate = 2, horizon = 3
contains
   pure integer function pass_count(options)
      type(options_t), intent(in) :: options

      associate (strategy => options%info(info_strategy))
         pass_count = merge(options%info(info_passes), 1, strategy == refining .or. strategy == multirate)
         ! It takes two passes to start coarse and end fine.
         if (strategy == refining .and. options%info(info_first_intervals) < options%ntime) then
            pass_count = max(pass_count, 2)
         end if
      end associate
   end function pass_count

   !> From 1 in the first of several passes to 0 in the last.
   pure real(wp) function looseness(options, pass)
      type(options_t), intent(in) :: options
      integer, intent(in) :: pass

      looseness = real(pass_count(options) - pass, wp)/max(pass_count(options) - 1, 1)
   end function looseness

   !> Intervals with the same number share their length and controls; those with 0 are held fixed.
   pure function pattern(options, pass) result(slot)
      type(options_t), intent(in) :: options
      integer, intent(in) :: pass
      integer :: slot(options%ntime)
      integer, allocatable :: group(:)
      integer :: j

      associate (period => options%info(info_period))
         allocate (group, source=grouped_periods(options, pass, (options%ntime - 1)/period + 1, &
                                                 (options%info(info_first_intervals) - 1)/period + 1))
         do j = 1, options%ntime
            slot(j) = max(0, (group((j - 1)/period + 1) - 1)*period + mod(j - 1, period) + 1)
         end do
      end associate
   end function pattern

   !> Without periodicity, a period is one interval.
   pure function grouped_periods(options, pass, periods, first_groups) result(group)
      type(options_t), intent(in) :: options
      integer, intent(in) :: pass, periods, first_groups
      integer :: group(periods)
      integer :: k, window

      associate (strategy => options%info(info_strategy))
         if (strategy == refining) then
            group = even_groups(periods, first_groups)
            do k = first_groups + 1, nint(periods*(real(first_groups, wp)/periods)**looseness(options, pass))
               call split_longest(group)
            end do
         else if (strategy == multirate) then
            window = periods
            do k = 2, pass
               window = max(first_groups, (window + 1)/2)
            end do
            group = 0
            group(:window) = even_groups(window, first_groups)
         else if (strategy == horizon .or. options%info(info_period) == 1) then
            group = [(min(k, first_groups), k=1, periods)]
         else
            group = even_groups(periods, first_groups)
         end if
      end associate
   end function grouped_periods

   pure function even_groups(members, groups) result(group)
      integer, intent(in) :: members, groups
      integer :: group(members)
      integer :: k

      group = [(int(real(k - 1, wp)*groups/members) + 1, k=1, members)]
   end function even_groups

   !> Splitting, not regrouping, lets each mesh start from exactly the result of the one before.
   pure subroutine split_longest(group)
      integer, intent(inout) :: group(:)
      integer :: members(group(size(group))), k, longest

      members = 0
      do k = 1, size(group)
         members(group(k)) = members(group(k)) + 1
      end do
      longest = maxloc(members, 1)
      k = sum(members(:longest)) - members(longest)/2
      group(k + 1:) = group(k + 1:) + 1
   end subroutine split_longest
end module dynowrap_guide_schedule
